"""Adaptive multiple importance sampling: fitting a proposal in rounds, and estimating Z from it."""

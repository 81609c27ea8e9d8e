"""Checks of an estimate. Each maps a model, an exploration and an estimate to a finding."""

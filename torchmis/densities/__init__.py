"""Densities that can be fitted to weighted points, and the Markov moves that they shape."""

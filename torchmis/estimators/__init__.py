"""Weightings: given the labels that were drawn, the weight w(x, label) of a point."""

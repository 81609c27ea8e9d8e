"""Tensors in, tensors out: log-space sums, tiles, label counts, seeds and argument checks."""

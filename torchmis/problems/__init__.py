"""Targets whose normalising constant is known, for examples, tests and benchmarks."""

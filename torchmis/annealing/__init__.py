"""Paths, schedules and moves, and the loops that carry a weighting from β = 0 to 1."""

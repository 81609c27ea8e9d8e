"""Paths, schedules and moves, and the loops that carry a weighting from γ = 0 to 1."""

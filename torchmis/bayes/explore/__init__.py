"""Searches for the mass. Each takes a model and an exploration, and yields better ones."""

"""`evidence_from_draws`, and the readers of other samplers' output."""

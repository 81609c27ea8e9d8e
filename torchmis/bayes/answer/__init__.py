"""What the user gets back: modes, the report, and comparisons of models."""

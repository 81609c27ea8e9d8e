"""From log-weights to a `Result`: tallies, error bars, diagnostics and files."""

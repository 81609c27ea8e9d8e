"""`evidence_each`: the rounds and annealing with many targets as the leading axis."""

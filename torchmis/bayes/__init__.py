"""`evidence`: the loop over search, sampler and audit, its checkpoints, and its answer."""

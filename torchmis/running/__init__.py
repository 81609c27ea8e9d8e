"""`estimate`: the user's function, seeds, blocks of replicates, processes and checkpoints."""

"""`partition_function`: annealing that measures its own path, and sizes and checks its run."""

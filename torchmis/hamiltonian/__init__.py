"""The route for any differentiable model: Hamiltonian chains, and annealing both ways."""

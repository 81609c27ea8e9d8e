"""The evidence of both Pima models, from a pool of 30,000 Gaussians on the tuned path."""

import time

import torch
from torch.distributions import MultivariateNormal

import torchmis as tm
from benchmarks.models import data_sets

POOL_SIZE = 30_000


def pima_evidence(model: int, seed: int = 0) -> tm.Result:
    problem = data_sets.pima(model)

    def log_target(x):
        return problem.log_likelihood(x) + problem.prior.log_prob(x).sum(1)

    def at_one_point(x):
        return log_target(x[None])[0]

    # Newton's method gives the Laplace approximation, whose draws stand in for MCMC output.
    mode = torch.zeros_like(problem.prior.loc)
    for _ in range(10):
        precision = -torch.autograd.functional.hessian(at_one_point, mode)
        mode = mode + torch.linalg.solve(precision, torch.func.grad(at_one_point)(mode))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        draws = MultivariateNormal(mode, precision_matrix=precision).sample((POOL_SIZE,))
    return tm.estimate(log_target, tm.Mixture.from_samples(draws), replicates=100, seed=seed)


if __name__ == "__main__":
    results = []
    for model in (1, 2):
        start = time.perf_counter()
        results.append(pima_evidence(model, seed=model))
        seconds, truth = time.perf_counter() - start, data_sets.pima(model).log_z
        print(f"Model {model}: {results[-1].log_z - truth:+.4f} from {truth}, in {seconds:.1f} s")
        print(results[-1], end="\n\n")
    print(tm.bayes_factor(*results))

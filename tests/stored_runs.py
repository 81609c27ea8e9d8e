"""The calls that wrote the checkpoints of version 3, at commit 106afa6, and their exact log Z.

Each takes a wrapper for its function, and the checkpoint. A small budget keeps the files small.
"""

import math

import torch
from torch.distributions import Bernoulli, Normal, Uniform

import torchmis as tm
from torchmis.problems import running_example

SMALL = {"seed": 3, "memory_budget": 2**20}
ZERO = torch.zeros((), dtype=torch.float64)
ROWS, GROUPS = torch.linspace(-1, 1, 6).double(), torch.linspace(-2, 3, 40).double()


def two_peaks(x):
    return torch.logaddexp(-((x[:, 0] - 1) ** 2) / 0.02, -((x[:, 0] + 1) ** 2) / 0.005)


def estimate(wrap, **options):
    estimator = tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(1, 1.0))
    problem = (wrap(running_example.log_target), running_example.proposal(30))
    return tm.estimate(*problem, estimator, 20, 16, **SMALL, **options)


def evidence(wrap, **options):
    return tm.evidence(wrap(two_peaks), Uniform(ZERO[None] - 3, 3), 0.05, **SMALL, **options)


def hierarchy(wrap, **options):
    prior = {"mean": Normal(ZERO, 1), "z": lambda p: Normal(p["mean"][:, None].expand(-1, 40), 1)}
    log_likelihood = wrap(lambda p: Normal(p["z"], 1).log_prob(GROUPS).sum(1))
    return tm.evidence(log_likelihood, prior, 0.1, **SMALL, **options)


def draws(wrap, **options):
    given, log_target = torch.linspace(-2.5, 2.5, 200).double()[:, None], running_example.log_target
    return tm.evidence_from_draws(wrap(log_target), given, None, 0.05, **SMALL, **options)


def partition(wrap, **options):
    start = Bernoulli(ZERO.expand(2) + 0.5)
    return tm.partition_function(
        wrap(lambda x: x.sum(1)), start, max_calls=30_000, **SMALL, **options
    )


def each(wrap, **options):
    log_likelihood = wrap(lambda x, y: Normal(x, 1).log_prob(y))
    return tm.evidence_each(log_likelihood, Normal(ZERO, 1), ROWS, 0.1, **SMALL, **options)


_OF_GROUPS = torch.distributions.MultivariateNormal(0 * GROUPS, 2 * torch.eye(40).double() + 1)
RUNS = {
    "estimate": (estimate, 0.0),
    "evidence": (evidence, math.log(0.15 * math.sqrt(2 * math.pi) / 6)),
    "hierarchy": (hierarchy, float(_OF_GROUPS.log_prob(GROUPS))),
    "draws": (draws, 0.0),
    "partition": (partition, 2 * math.log(1 + math.e)),
    "each": (each, Normal(ZERO, 2**0.5).log_prob(ROWS)),
}

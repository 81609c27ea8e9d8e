"""The rise in a process's peak memory during `evidence`, beside its `memory_budget`."""

import argparse
import multiprocessing
import resource

import torch

import torchmis as tm
from benchmarks.models import peaks
from torchmis.problems import bayesian


def wells(dim):
    """2^dim modes, which need every search but tempering."""
    prior = torch.distributions.Normal(torch.zeros(dim, dtype=torch.float64), 1)
    return lambda x: -((x.abs() - 1) / 0.1).square().sum(1) / 2, prior


PROBLEMS = {
    "peaks 32": lambda: peaks.peaks(32),
    "wells 8": lambda: wells(8),
    "wells 14": lambda: wells(14),
    "funnel": bayesian.funnel,
    "gaussian 300": lambda: bayesian.gaussian(300),
}


def measure(name, megabytes):
    problem = PROBLEMS[name]()[:2]
    # torch loads code and starts threads on first use, which no budget can govern.
    tm.evidence(*bayesian.neal_mixture()[:2], 0.1, seed=0, memory_budget=2**20)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = tm.evidence(*problem, 0.03, seed=0, memory_budget=megabytes * 2**20)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024, repr(result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=64)
    options = parser.parse_args()
    for name in PROBLEMS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rise, result = pool.apply(measure, (name, options.megabytes))
        print(f"{name:13} {rise:5.0f} MB, {rise / options.megabytes:.2f} of the budget  {result}")


if __name__ == "__main__":
    main()

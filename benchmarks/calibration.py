"""What does `reliable` mean for `estimate`? Random targets with Z = 1, pools and estimators.

A run is wrong if it is reliable and beyond four of its errors. A run is good if its pool is, and
it is within two errors of at most 0.05.

Usage: python -m benchmarks.calibration --runs 3000
"""

import argparse
import math
from collections import Counter

import torch
from torch import distributions as D

import torchmis as tm

TARGETS = ("normal", "skewed", "bounded", "multimodal")
POOLS = ("good", "narrow", "misplaced", "uneven")
MOVE = tm.RandomWalk(3, 1.0)
ESTIMATORS = {
    "balance": tm.BalanceHeuristic(),
    "stratified": tm.BalanceHeuristic("stratified"),
    "Rao-Blackwell": tm.RaoBlackwell(),
    "importance": tm.ImportanceSampling(),
    "power": tm.PowerHeuristic(),
    "cutoff": tm.CutoffHeuristic(),
    "maximum": tm.MaximumHeuristic(),
    "auxiliary": tm.AuxiliaryLabel(),
    "one label": tm.PerLabel(0),
    "GF1": tm.GF1(),
    "GF2": tm.GF2(),
    "combined": tm.Combined(),
    "combined over all": tm.Combined("all"),
    "standard AIS": tm.StandardAIS(schedule=3, move=MOVE),
    "modified AIS": tm.ModifiedAIS(schedule=3, move=MOVE),
    "SMC": tm.AnnealedSMC(schedule=3, move=MOVE),
}


def between(low, high, *shape):
    return low + (high - low) * torch.rand(shape, dtype=torch.float64)


def pick(options):
    return options[int(torch.randint(len(options), ()))]


def make_target(kind, dim):
    """Its log-density, and a sampler. Every mode has a deviation of about 1."""
    if kind == "multimodal":
        centres = between(-6, 6, pick((2, 3, 4)), dim)
        bumps = D.Independent(D.Normal(centres, between(0.7, 1.2, len(centres), 1)), 1)
        law = D.MixtureSameFamily(D.Categorical(between(0.2, 1, len(centres))), bumps)
        return law.log_prob, law.sample
    if kind == "bounded":
        law = D.Beta(between(1, 4, dim), between(1, 4, dim), validate_args=False)

        def log_density(x):
            inside = ((x > 0) & (x < 5)).all(1)
            return torch.where(inside, law.log_prob(x / 5).sum(1) - dim * math.log(5), -torch.inf)

        return log_density, lambda shape: 5 * law.sample(shape)
    family = D.Gumbel if kind == "skewed" else D.Normal
    law = D.Independent(family(between(-1, 1, dim), 0.8 if kind == "skewed" else 1.0), 1)
    return law.log_prob, law.sample


def make_pool(kind, sample, dim):
    """Gaussians on draws of the target, spoilt in one way or none."""
    size = pick((30, 100, 1000))
    means, scale, logits = sample((size,)), between(1.1, 1.8), torch.zeros(size).double()
    if kind == "narrow":
        size = pick((1, 3, 10))
        means, scale, logits = means[:size], between(0.3, 0.8), logits[:size]
    elif kind == "misplaced":
        way = torch.randn(dim).double()
        means, scale = means + between(2, 6) * way / way.norm(), between(0.8, 1.5)
    elif kind == "uneven":
        scale, logits = between(0.5, 1.5), between(2, 8) * torch.randn(size)
    return tm.Mixture(D.Categorical(logits=logits), D.Independent(D.Normal(means, scale), 1))


def run(seed):
    """The kind of pool, the estimator's name, and the result."""
    torch.manual_seed(seed)
    dim, kind, name = pick((1, 2, 4)), POOLS[seed % 4], list(ESTIMATORS)[seed // 4 % 16]
    log_density, sample = make_target(pick(TARGETS), dim)
    sizes = pick(((500, 32), (500, 32), (100, 100), (2000, 8)))
    pool = make_pool(kind, sample, dim)
    return kind, name, tm.estimate(log_density, pool, ESTIMATORS[name], *sizes, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    counts = Counter()
    for seed in range(options.first_seed, options.first_seed + options.runs):
        kind, name, result = run(seed)
        errors = abs(result.log_z) / result.std_error
        good = kind == "good" and errors <= 2 and result.std_error <= 0.05
        for group in ("all", kind, name):
            counts[group, "runs"] += 1
            counts[group, "reliable"] += result.reliable
            counts[group, "wrong"] += result.reliable and errors > 4
            counts[group, "good"] += good
            counts[group, "flagged"] += good and not result.reliable
    columns = ("runs", "reliable", "wrong", "good", "flagged")
    print(f"{'':18}", *(f"{column:>9}" for column in columns))
    for group in (*POOLS, *ESTIMATORS, "all"):
        print(f"{group:18}", *(f"{counts[group, column]:9}" for column in columns))
    runs, reliable, wrong, good, flagged = (counts["all", column] for column in columns)
    print(f"Wrong: {wrong / runs:.2%} of all runs, and {wrong / reliable:.2%} of reliable ones.")
    print(f"Flagged: {flagged / good:.2%} of good runs.")


if __name__ == "__main__":
    main()

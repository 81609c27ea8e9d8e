"""Variance of log Ẑ before and after training, on fresh replicates, and what training cost.

Usage: python -m benchmarks.learning [CASE ...]
"""

import logging
import math
import sys
import time

import pytorch_lightning as pl
import torch

import torchmis as tm
from torchmis.problems import learning, running_example

SAMPLES, FRESH_REPLICATES = 100, 1000
STEPS = {"mala": 100, "random_walk": 100, "sonar_means": 100, "sonar_annealed": 200}
SMALLER = {"replicates": 4, "validation_replicates": 24}  # for Sonar


def temperatures(move, schedule=None):
    estimator = tm.ModifiedAIS(schedule=schedule or tm.LearnedSchedule(16), move=move)
    return learning.narrow_log_target, learning.wide_proposal(), estimator


def sonar(learn, temperatures=None, learn_steps=False):
    """Eight components at zero with the prior's width halved: deliberately rough."""
    from benchmarks.models import data_sets

    problem = data_sets.sonar()

    def log_target(x):
        return problem.log_likelihood(x) + problem.prior.log_prob(x).sum(1)

    pool = tm.LearnableMixture(torch.zeros(8, 61, dtype=torch.float64), 0.5, learn=learn)
    if temperatures is None:
        return log_target, pool, None
    schedule, move = tm.LearnedSchedule(temperatures), tm.MALA(2, learn=learn_steps)
    return log_target, pool, tm.ModifiedAIS(schedule=schedule, move=move)


CASES = {
    "mala": lambda: temperatures(tm.MALA(3)),
    "adaptive": lambda: temperatures(tm.MALA(3), tm.AdaptiveSchedule(16)),
    "random_walk": lambda: temperatures(None),
    "means": lambda: (running_example.log_target, learning.misplaced_pool(30_000), None),
    "three_modes": lambda: (learning.three_modes_log_target, learning.grid_pool(), None),
    "sonar_means": lambda: sonar(["means"], 16),
    "sonar_covariance": lambda: sonar(["means", "covariance"]),
    "sonar_annealed": lambda: sonar(["means", "covariance"], 4, learn_steps=True),
}


def measure(arguments, replicates, seed):
    start = time.perf_counter()
    result = tm.estimate(*arguments, SAMPLES, replicates, seed)
    seconds = time.perf_counter() - start
    variance = float(result.replicate_log_z.var())
    text = f"variance {variance:.3g}, log Z {result.log_z:.3f} ± {result.std_error:.3f}"
    return variance, f"{text}, reliable {result.reliable}, {seconds:.1f} s"


def main():
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    for name in sys.argv[1:] or CASES:
        is_sonar = name.startswith("sonar")
        arguments, replicates = CASES[name](), 200 if is_sonar else FRESH_REPLICATES
        before, text = measure(arguments, replicates, seed=1)
        print(f"{name}\n  before: {text}", flush=True)
        if name == "adaptive":
            continue
        quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        trainer = pl.Trainer(
            max_steps=STEPS.get(name, 300), logger=False, enable_checkpointing=False, **quiet
        )
        start = time.perf_counter()
        trainer.fit(
            tm.EstimationModule(*arguments, SAMPLES, seed=0, **(SMALLER if is_sonar else {}))
        )
        seconds = time.perf_counter() - start
        after, text = measure(arguments, replicates, seed=2)
        ratio = before / after if after else math.inf
        print(
            f"  after:  {text}\n  {ratio:.0f}× lower, for {seconds:.0f} s of training", flush=True
        )


if __name__ == "__main__":
    main()

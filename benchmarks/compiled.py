"""Annealing and a training step with `compile=True` and without, in turns.

Set TORCHINDUCTOR_CACHE_DIR to an empty folder, to see what compiling costs the first time.
"""

import logging
import math
import statistics
import time
import warnings
from functools import partial

import pytorch_lightning as pl
import torch
from torch.distributions import Categorical, Independent, Normal

import torchmis as tm
from benchmarks import learning
from benchmarks.estimators import least_times, make_means
from torchmis.problems.learning import narrow_log_target

SAMPLES, REPLICATES, STEPS, TURNS = 100, 16, 25, 5


def annealing():
    normals = Independent(Normal(make_means(8, 6, torch.float64, "cpu"), 3), 1)
    pool = tm.Mixture(Categorical(torch.ones(8)), normals)

    def run(compile, fewest_points=0):
        estimator = tm.ModifiedAIS(schedule=200, move=tm.MALA(3))
        estimator.fewest_points = fewest_points
        tm.estimate(narrow_log_target, pool, estimator, SAMPLES, REPLICATES, 0, compile=compile)

    (first,) = least_times([partial(run, True)], 1)
    runs = [partial(run, True), partial(run, False), partial(run, False, SAMPLES * REPLICATES)]
    fast, plain, whole = least_times(runs, TURNS)
    print(f"ModifiedAIS: {plain:.2f} s, and {plain / fast:.1f}× faster compiled", end="; ")
    print(f"{whole / fast:.1f}× against one plain block; compiling took {first - fast:.0f} s")


class Clock(pl.Callback):
    """The time of each training step, and of one forward pass with no gradients after it."""

    def __init__(self):
        self.steps, self.passes = [], []

    def on_train_batch_start(self, *_):
        self.start = time.perf_counter()

    def on_train_batch_end(self, _, module, *__):
        self.steps.append(time.perf_counter() - self.start)
        with torch.no_grad():
            forward = partial(module.estimator, module.problem.task(), REPLICATES, module._plan)
            self.passes += least_times([forward], 1)


def fit(compile):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    clock, start = Clock(), time.perf_counter()
    trainer = pl.Trainer(max_steps=STEPS, callbacks=[clock], enable_checkpointing=False, **quiet)
    trainer.fit(tm.EstimationModule(*learning.CASES["mala"](), seed=0, compile=compile))
    return statistics.median(clock.steps), min(clock.passes), time.perf_counter() - start


def training():
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    first = fit(True)[2]
    turns = torch.tensor([[fit(True), fit(False)] for _ in range(TURNS)])
    (fast, _, again), (plain, forward, _) = turns.amin(0).tolist()
    print(f"A training step: {1e3 * plain:.0f} ms, and {plain / fast:.1f}× faster", end=" ")
    print(f"compiled; {plain / forward:.1f} and {fast / forward:.1f} plain forward passes")
    repaid = math.ceil((first - again) / (plain - fast))
    print(f"Compiling took {first - again:.0f} s, which {repaid} steps repay")


if __name__ == "__main__":
    annealing()
    training()

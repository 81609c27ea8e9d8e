"""A tiny call and a training step, in this checkout and at an earlier commit, in turns.

Usage: python -m benchmarks.overhead bf16702
"""

import json
import logging
import sys
import time

import numpy as np

from benchmarks import revision

STEPS, TURNS = 50, 3


def measure():
    """In a process that imports one of the two versions. Prints both times."""
    import pytorch_lightning as pl
    import torch

    import torchmis as tm
    from benchmarks import estimators, learning

    means = estimators.make_means(estimators.SIZE, 1, torch.float32, "cpu")
    (call,) = estimators.least_times([estimators.ours(means, 1, samples=100)], 500)

    class Clock(pl.Callback):
        """Pilots count, and validation does not."""

        total = 0.0

        def on_train_batch_start(self, *_):
            self.total -= time.perf_counter()

        def on_train_batch_end(self, *_):
            self.total += time.perf_counter()

    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    clock = Clock()
    trainer = pl.Trainer(max_steps=STEPS, callbacks=[clock], enable_checkpointing=False, **quiet)
    trainer.fit(tm.EstimationModule(*learning.CASES["mala"](), seed=0))
    print(json.dumps([call, clock.total / STEPS]))


def main():
    with revision.sources_of(sys.argv[1]) as sources:
        turns = [
            [revision.run(source, "benchmarks.overhead") for source in sources.values()]
            for _ in range(TURNS)
        ]
    least = np.min(turns, 0)
    for label, times in zip(sources, least, strict=True):
        call, step = (
            f"{1e3 * t:.1f} ms ({t / now:.2f}×)" for t, now in zip(times, least[0], strict=True)
        )
        print(f"{label:8} N = 100, R = 1: {call}; a training step: {step}")


if __name__ == "__main__":
    main()

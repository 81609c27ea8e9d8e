"""How often `evidence` is wrong or needlessly flagged, and what it costs, on generated problems.

Usage: python -m benchmarks.yardstick --first 10000 --count 500 --workers 2
"""

import argparse
import multiprocessing
import time
from typing import NamedTuple

import numpy as np
import torch

import torchmis as tm
from benchmarks.models.generated import CHANCES, generate

MAX_CALLS = 1_000_000  # a fifth of the default, so that a few runs do not take most of the time


class Outcome(NamedTuple):
    seed: int
    dim: int
    traits: frozenset[str]
    error: float
    std_error: float
    reliable: bool
    calls: int
    batches: int
    seconds: float

    @property
    def verdict(self) -> str:
        is_right = abs(self.error) <= 4 * self.std_error
        if self.reliable:
            return "ok" if is_right else "wrong"
        return "needlessly flagged" if is_right else "rightly flagged"

    def __str__(self) -> str:
        return (
            f"{self.seed} {self.verdict}: {self.error:+.3f} ± {self.std_error:.3f}, {self.calls} "
            f"calls, {self.batches} batches, {self.seconds:.1f} s, d = {self.dim}, "
            + " ".join(sorted(self.traits))
        )


def run(seed: int) -> Outcome:
    torch.set_num_threads(1)
    (*model, log_z), dim, traits, tolerance = generate(seed)
    start = time.perf_counter()
    result = tm.evidence(*model, tolerance, MAX_CALLS, seed=seed, progress=False)
    costs = (result.num_calls, result.num_batches, time.perf_counter() - start)
    return Outcome(
        seed, dim, traits, result.log_z - log_z, result.std_error, result.reliable, *costs
    )


def row(name: str, outcomes: list[Outcome]) -> str:
    verdicts = [outcome.verdict for outcome in outcomes]
    counts = [verdicts.count(kind) for kind in ("wrong", "needlessly flagged", "rightly flagged")]
    costs = np.median([(outcome.calls, outcome.batches) for outcome in outcomes], 0)
    return (
        " | ".join([f"| {name}", *(f"{n:,.0f}" for n in (len(outcomes), *counts, *costs))]) + " |"
    )


def table(outcomes: list[Outcome]) -> str:
    groups = {"all": outcomes, "no gradients": [o for o in outcomes if "gradients" not in o.traits]}
    groups |= {name: [o for o in outcomes if name in o.traits] for name in CHANCES}
    groups["d above 15"] = [outcome for outcome in outcomes if outcome.dim > 15]
    header = (
        "| Problems | Runs | Reliable and wrong | Flagged though right | Flagged and wrong "
        "| Median calls | Median batches |\n" + "|---" * 7 + "|"
    )
    return "\n".join([header, *(row(name, group) for name, group in groups.items() if group)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    options, outcomes = parser.parse_args(), []
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        for outcome in pool.imap_unordered(
            run, range(options.first, options.first + options.count)
        ):
            print(outcome, flush=True)
            outcomes.append(outcome)
    print(table(outcomes))


if __name__ == "__main__":
    main()

"""How often an entry point is wrong or needlessly flagged, and its cost, on generated problems.

Usage: python -m benchmarks.yardstick evidence --first 10000 --count 500 --workers 2

`large` is `evidence` on problems of 30 to 1,000 dimensions. `black_box` and `costly` hide every
problem's gradients, and the second has the emulator.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchmis as tm
from benchmarks.models.generated import CHANCES, FAR_CHANCES, Generated, generate
from benchmarks.models.large import LARGE_CHANCES, generate_large

MAX_CALLS = 1_000_000  # a fifth of the default, so that a few runs do not take most of the time
ROWS = 16  # of one call of `evidence_each`


class Outcome(NamedTuple):
    seed: int
    dim: int
    traits: frozenset[str]
    error: float
    std_error: float
    reliable: bool
    calls: int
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
            f"calls, {self.seconds:.1f} s, d = {self.dim}, " + " ".join(sorted(self.traits))
        )


def outcome_of(seed: int, case: Generated, result: tm.Result, seconds: float) -> Outcome:
    found = (result.log_z - case.log_z, result.std_error, result.reliable, result.num_calls)
    return Outcome(seed, case.dim, case.traits, *found, seconds)


def by_evidence(seed: int, source: Callable[[int], Generated] = generate) -> list[Outcome]:
    case, start = source(seed), time.perf_counter()
    result = tm.evidence(*case.problem[:2], case.tolerance, MAX_CALLS, seed=seed, progress=False)
    return [outcome_of(seed, case, result, time.perf_counter() - start)]


def without_gradients(seed: int, costly: bool) -> list[Outcome]:
    case, start = generate(seed), time.perf_counter()
    case = case._replace(traits=case.traits - {"gradients"})
    box, prior, _ = case.problem
    box = tm.BlackBox(box.fn, box.vectorized, costly=costly)
    result = tm.evidence(box, prior, case.tolerance, MAX_CALLS, seed=seed, progress=False)
    return [outcome_of(seed, case, result, time.perf_counter() - start)]


def by_partition_function(seed: int) -> list[Outcome]:
    case, start = generate(seed), time.perf_counter()
    likelihood, prior, _ = case.problem
    whole = torch.distributions.Independent(prior, 1)

    def log_target(x):
        return torch.as_tensor(likelihood(x)) + whole.log_prob(x)

    options = {"max_calls": MAX_CALLS, "seed": seed, "progress": False}
    result = tm.partition_function(log_target, whole, case.tolerance, **options)
    return [outcome_of(seed, case, result, time.perf_counter() - start)]


def by_evidence_each(seed: int) -> list[Outcome]:
    """The rows are unrelated problems under one prior, so that a pilot cannot speak for all."""
    first, start = generate(seed), time.perf_counter()
    cases = [first, *(generate(seed + row, first) for row in range(1, ROWS))]

    def log_likelihood(x, rows):
        x, rows = torch.as_tensor(x), torch.as_tensor(rows)
        values = x.new_zeros(len(x))
        for row in rows.unique().tolist():
            values = values.index_put((rows == row,), cases[row].log_likelihood(x[rows == row]))
        return values

    if "gradients" not in first.traits:
        log_likelihood = tm.BlackBox(log_likelihood, vectorized=True)
    model = (log_likelihood, first.box.prior, torch.arange(ROWS), first.tolerance)
    found = tm.evidence_each(*model, max_calls=ROWS * MAX_CALLS, seed=seed, progress=False)
    seconds = (time.perf_counter() - start) / ROWS
    columns = (found.log_z, found.std_error, found.reliable, found.calls)
    return [
        Outcome(seed + row, case.dim, case.traits, log_z - case.log_z, *rest, seconds)
        for row, (case, log_z, *rest) in enumerate(
            zip(cases, *(column.tolist() for column in columns), strict=True)
        )
    ]


ENTRY_POINTS = {
    "evidence": by_evidence,
    "large": partial(by_evidence, source=generate_large),
    "black_box": partial(without_gradients, costly=False),
    "costly": partial(without_gradients, costly=True),
    "evidence_each": by_evidence_each,
    "partition_function": by_partition_function,
}


def row(name: str, outcomes: list[Outcome]) -> str:
    verdicts = [outcome.verdict for outcome in outcomes]
    counts = [verdicts.count(kind) for kind in ("wrong", "needlessly flagged", "rightly flagged")]
    costs = np.median([(outcome.calls, outcome.seconds) for outcome in outcomes], 0)
    return (
        " | ".join([f"| {name}", *(f"{n:,.0f}" for n in (len(outcomes), *counts, *costs))]) + " |"
    )


def table(outcomes: list[Outcome]) -> str:
    groups = {"all": outcomes, "no gradients": [o for o in outcomes if "gradients" not in o.traits]}
    groups |= {
        name: [o for o in outcomes if name in o.traits]
        for name in CHANCES | FAR_CHANCES | LARGE_CHANCES
    }
    groups["d above 15"] = [outcome for outcome in outcomes if outcome.dim > 15]
    header = (
        "| Problems | Runs | Reliable and wrong | Flagged though right | Flagged and wrong "
        "| Median calls | Median seconds |\n" + "|---" * 7 + "|"
    )
    return "\n".join([header, *(row(name, group) for name, group in groups.items() if group)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entry_point", choices=ENTRY_POINTS, nargs="?", default="evidence")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    options, outcomes = parser.parse_args(), []
    step = ROWS if options.entry_point == "evidence_each" else 1
    seeds = range(options.first, options.first + options.count, step)
    context = multiprocessing.get_context("spawn")
    with context.Pool(options.workers, torch.set_num_threads, (1,)) as pool:
        for some in pool.imap_unordered(ENTRY_POINTS[options.entry_point], seeds):
            print(*some, sep="\n", flush=True)
            outcomes += some
    covered = [abs(one.error) <= 2 * one.std_error for one in outcomes if one.reliable]
    print(
        table(outcomes),
        f"Two errors cover {np.mean(covered):.1%} of the reliable runs.",
        sep="\n\n",
    )


if __name__ == "__main__":
    main()

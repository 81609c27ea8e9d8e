"""`evidence` on models with one component too many, at a tolerance of 0.05, on simulated data."""

import argparse
import collections
import time
from functools import partial

import numpy as np

import torchmis as tm
from benchmarks.models.spare import lines, normals, planets

PROBLEMS = {  # each takes the seed of its data, and has this limit on calls
    "two planets for one": (partial(planets, 2, [3.0]), 3_000_000),
    "a faint second planet": (partial(planets, 2, [3.0, 0.7]), 3_000_000),
    "three planets for two": (partial(planets, 3, [3.0, 1.5]), 10_000_000),
    "three lines for two": (partial(lines, 3, [6.0, 4.0]), 3_000_000),
    "the same without gradients": (partial(lines, 3, [6.0, 4.0], gradients=False), 3_000_000),
    "four normals for two": (partial(normals, 4, [-2.5, 2.0]), 3_000_000),
}


def measure(name, seed):
    """The verdict, the error, the calls and the seconds."""
    problem, max_calls = PROBLEMS[name]
    log_likelihood, prior, reference = problem(seed)
    start = time.perf_counter()
    result = tm.evidence(log_likelihood, prior, 0.05, max_calls, seed=seed, progress=False)
    seconds, error = time.perf_counter() - start, result.log_z - reference()
    verdict = "right" if abs(error) <= 4 * result.std_error + 0.003 else "wrong"
    print(f"  seed {seed}: {error:+.3f} ± {result.std_error:.3f}, {result.num_calls:,} calls")
    return verdict if result.reliable else "flagged", error, result.num_calls, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=100)
    options = parser.parse_args()
    for name in options.problems:
        runs = [measure(name, options.first + seed) for seed in range(options.seeds)]
        verdicts, errors, calls, seconds = zip(*runs, strict=True)
        print(
            f"{name}: {dict(collections.Counter(verdicts))}, rms error "
            f"{np.sqrt(np.mean(np.square(errors))):.3f}, calls {np.median(calls):,.0f} "
            f"(most {max(calls):,}), {np.median(seconds):.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()

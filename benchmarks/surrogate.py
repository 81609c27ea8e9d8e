"""`ModifiedAIS(surrogate=16)` against the exact one: time, and the variance of log Ẑ.

T = 21, with ten random-walk steps. Both are timed in turn, and each time is the least of three.
"""

import torch

import torchmis as tm
from benchmarks import estimators
from torchmis.problems import running_example


def compare(name, call, timed, scattered, step_size):
    """`call(estimator, replicates)` gives a function that runs it."""
    both = [
        tm.ModifiedAIS(move=tm.RandomWalk(10, step_size), surrogate=size) for size in (None, 16)
    ]
    exact, cheap = estimators.least_times([call(one, timed) for one in both], 3)
    print(f"{name}: {exact / cheap:.1f}× faster than {exact:.2f} s at R = {timed}", flush=True)
    if scattered:
        results = [call(one, scattered)() for one in both]
        variances = [float(result.replicate_log_z.var()) for result in results]
        print(
            f"  {variances[1] / variances[0]:.2f}× the variance of {variances[0]:.2g}",
            *map(repr, results),
        )


def main():
    for dtype in (torch.float32, torch.float64):
        means = estimators.make_means(estimators.SIZE, 10, dtype, "cpu")
        narrow = dtype == torch.float32
        for samples, timed, scattered in [(500, 16, 1000 * narrow), (500, 128, 0), (5000, 4, 0)]:
            compare(
                f"d = 10, {dtype}, N = {samples}",
                lambda one, count, m=means, n=samples: estimators.ours(m, count, one, n),
                *(timed, scattered, estimators.STEP_SIZE),
            )
    problem = running_example.log_target, running_example.proposal(30_000, 0.2, float("inf"))
    compare(
        "m = 0.2, s = ∞",
        lambda one, count: lambda: tm.estimate(*problem, one, 500, count, 0),
        *(32, 1000, None),
    )


if __name__ == "__main__":
    main()

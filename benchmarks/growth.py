"""Time and peak memory at the usual size, and at ten times it in each of N, K, R, T and d."""

import argparse
import multiprocessing
import resource
import time

import torch
from torch.distributions import Categorical, Independent, Normal

import torchmis as tm
from benchmarks.estimators import make_means
from torchmis.problems.running_example import log_target

USUAL = {"N": 500, "K": 30_000, "R": 32, "T": 5, "d": 2}


def peak_megabytes(device):
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def measure(sizes, device, budget):
    """Seconds, and the rise of the process's peak memory, beyond the pool itself."""
    means = make_means(sizes["K"], sizes["d"], torch.float64, device)
    pool = tm.Mixture(Categorical(torch.ones_like(means[:, 0])), Independent(Normal(means, 1), 1))
    estimator = tm.ModifiedAIS(schedule=sizes["T"], move=tm.RandomWalk(2, 0.7))
    tm.estimate(log_target, pool, estimator, 10, 4, seed=0, progress=False)
    before, start = peak_megabytes(device), time.perf_counter()
    tm.estimate(
        log_target, pool, estimator, sizes["N"], sizes["R"], 0, progress=False, memory_budget=budget
    )
    return time.perf_counter() - start, peak_megabytes(device) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--memory-budget", type=int)
    options = parser.parse_args()
    cases = {"usual": USUAL} | {f"10 × {key}": USUAL | {key: 10 * USUAL[key]} for key in USUAL}
    usual = None
    for name, sizes in cases.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(measure, (sizes, options.device, options.memory_budget))
        usual = usual or seconds
        print(
            f"{name:8} {seconds:6.2f} s  {seconds / usual:5.1f}× usual  {memory:4.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()

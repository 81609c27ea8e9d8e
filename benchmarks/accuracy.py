"""`evidence` at its defaults over many seeds: is it right, and are its error bars honest?

Usage: python -m benchmarks.accuracy --seeds 100 gaussian galaxy egg_box
"""

import argparse
import time

import numpy as np

import torchmis as tm
from benchmarks.models import data_sets
from benchmarks.models.libraries import radon
from torchmis.problems import bayesian

PROBLEMS = {
    "gaussian": bayesian.gaussian,
    "radiata_1": data_sets.radiata,
    "radiata_2": lambda: data_sets.radiata(2),
    "pima_1": data_sets.pima,
    "pima_2": lambda: data_sets.pima(2),
    "galaxy": data_sets.galaxy,
    "eight_schools": bayesian.eight_schools,
    "centred_schools": lambda: bayesian.eight_schools(centred=True),
    "sonar": data_sets.sonar,
    "radon": radon.in_torch,
    "egg_box": bayesian.egg_box,
    "shells": bayesian.shells,
    "funnel": bayesian.funnel,
    "neal_mixture": bayesian.neal_mixture,
    "pines": data_sets.pines,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tolerance", type=float, default=0.01)
    options = parser.parse_args()
    for name in options.problems:
        (*model, truth), start = PROBLEMS[name](), time.perf_counter()
        runs = (tm.evidence(*model, options.tolerance, seed=seed) for seed in range(options.seeds))
        rows = [(run.log_z - truth, run.std_error, run.num_calls, run.reliable) for run in runs]
        error, bar, calls, reliable = np.array(rows).T
        print(
            f"{name:16} mean error {error.mean():+.4f}, largest bar {bar.max():.4f}, worst "
            f"{np.abs(error / bar).max():.1f} bars, {(np.abs(error) <= 2 * bar).sum()} within two, "
            f"{reliable.sum():.0f} reliable, {(reliable * (np.abs(error) > 4 * bar)).sum():.0f} of "
            f"them beyond four, calls {np.median(calls):.0f} (most {calls.max():.0f}), "
            f"{(time.perf_counter() - start) / options.seeds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Seconds, calls and batches of `evidence` in this checkout and at an earlier commit, in turns.

Usage: python -m benchmarks.revision bf16702 radiata_1 pima_1
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]


def measure(name, tolerance, seeds, black_box):
    """In a process that imports one of the two versions. Prints the medians."""
    import torch

    import torchmis as tm
    from benchmarks import accuracy

    likelihood, prior, truth = accuracy.PROBLEMS[name]()

    def on_arrays(x):
        x = (
            {key: torch.tensor(part) for key, part in x.items()}
            if type(x) is dict
            else torch.tensor(x)
        )
        return likelihood(x).numpy()

    rows, function = [], tm.BlackBox(on_arrays, vectorized=True) if black_box else likelihood
    tm.evidence(lambda x: -(x**2), torch.distributions.Normal(0.0, 1.0), 0.1)  # torch warms up
    for seed in range(seeds):
        start = time.perf_counter()
        result = tm.evidence(function, prior, tolerance, seed=seed)
        seconds, batches = time.perf_counter() - start, getattr(result, "num_batches", 0)
        rows.append((seconds, result.num_calls, batches, result.log_z - truth, result.std_error))
    print(json.dumps(np.median(rows, 0).tolist()))


@contextlib.contextmanager
def sources_of(commit):
    """The folders that hold this checkout's package and the revision's, by their labels."""
    with tempfile.TemporaryDirectory() as folder:
        if commit == "-":
            yield {"now": ROOT}
            return
        archive = subprocess.check_output(["git", "archive", commit, "torchmis"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield {"now": ROOT, commit: Path(folder)}


def run(source, module, *arguments):
    """What the module's `measure` prints, with the package in `source`, on one thread."""
    code = f"import {module}; {module}.measure(*{arguments!r})"
    paths = os.pathsep.join([str(source), str(ROOT)])
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=source)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a commit, or - for this checkout alone")
    parser.add_argument("problems", nargs="+", help="as in accuracy.py")
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--black-box", action="store_true", help="hide the gradients")
    options = parser.parse_args()
    with sources_of(options.revision) as sources:
        for name in options.problems:
            arguments = (name, options.tolerance, options.seeds, options.black_box)
            found = {
                label: run(source, "benchmarks.revision", *arguments)
                for label, source in sources.items()
            }
            for label, (seconds, calls, batches, error, bar) in found.items():
                print(
                    f"{name:14} {label:8} {error:+.3f} ± {bar:.3f} {calls:8.0f} calls "
                    f"{batches:4.0f} batches {seconds:7.2f} s {seconds / found['now'][0]:5.2f}×",
                    flush=True,
                )


if __name__ == "__main__":
    main()

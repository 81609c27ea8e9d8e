"""`mbar` beside pymbar and FastMBAR, with errors, on Gaussian states with a correlation of 0.9.

Each runs in a fresh process, and memory is that process's peak.
Usage: python -m benchmarks.states [--large]
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np

import torchmis as tm
from benchmarks.models.states import Oscillators


def by_torchmis(states, counts, x):
    table = states(x).mT.contiguous()
    return lambda: (found := tm.mbar(table, counts), found.log_z[-1], found.std_error[-1])[1:]


def by_a_function(states, counts, x):
    return lambda: (found := tm.mbar(states, counts, x), found.log_z[-1], found.std_error[-1])[1:]


def by_pymbar(states, counts, x):
    import pymbar

    potentials = states(x).neg_().mT.contiguous().numpy()

    def call():
        found = pymbar.MBAR(potentials, counts).compute_free_energy_differences()
        return -found["Delta_f"][0, -1], found["dDelta_f"][0, -1]

    return call


def by_fastmbar(states, counts, x):
    from FastMBAR import FastMBAR

    potentials = states(x).neg_().mT.contiguous().numpy()

    def call():
        found = FastMBAR(potentials, np.array(counts), cuda=False)
        return -found.DeltaF[0, -1], found.DeltaF_std[0, -1]

    return call


def row(name, prepare, count, each):
    states, counts = Oscillators.along_a_line(count), [each] * count
    call = prepare(states, counts, states.draw(counts, 0.9, seed=0))
    start = time.perf_counter()
    log_z, error = map(float, call())
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    miss = f"{log_z - states.log_z[-1]:.4f} ± {error:.2f}"
    return f"| {name} | {count} × {each:,} | {miss} | {seconds:.1f} | {peak / 1024:,.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add nine million draws")
    tools = {"torchmis": by_torchmis, "pymbar": by_pymbar, "FastMBAR": by_fastmbar}
    jobs = [(name, prepare, 100, 2000) for name, prepare in tools.items()]
    jobs += [("torchmis, from a function", by_a_function, 300, 30_000)] * parser.parse_args().large
    print("| Tool | States × draws | Error | Seconds | MB |\n" + "|---" * 5 + "|")
    for job in jobs:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(row, job), flush=True)


if __name__ == "__main__":
    main()

"""Error against likelihood calls on radiata, beside dynesty, nautilus and pocoMC, as a plot.

Every tool gets the same NumPy likelihood of one point on the unit cube, with no gradient. The peers
run at a few numbers of live points, with their other sizes in the proportions of their defaults.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchmis as tm
from benchmarks import peers

SIZES = {
    "torchmis": (0.01, 0.003, 0.001),
    "dynesty": (50, 200, 800),
    "nautilus": (100, 400),
    "pocomc": (64, 256),
}


def run(tool, name, size, seed):
    """log Z and the calls. Our `size` is a tolerance."""
    if tool != "torchmis":
        log_z, _, _, calls = peers.run_peer(tool, name, size, seed)
        return log_z, calls
    dim, function = peers.numpy_model(name)
    cube = torch.distributions.Uniform(torch.zeros(dim, dtype=torch.float64), 1)
    result = tm.evidence(tm.BlackBox(function), cube, size, seed=seed)
    return result.log_z, result.num_calls


def draw(curves, title, seeds):
    """`curves` has pairs of calls and error for each tool."""
    figure = Figure((6, 4), layout="tight")
    axes = figure.subplots()
    for tool, points in curves.items():
        axes.loglog(*np.transpose(points), "o-", label=tool)
    ticks = (2000, 5000, 10_000, 20_000, 50_000)
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="likelihood calls", title=title)
    axes.set_ylabel(f"root mean square error in log Z, {seeds} seeds")
    axes.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=peers.PROBLEMS, default="radiata")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", default=Path(__file__).parents[1] / "docs/figures/calls.png")
    options = parser.parse_args()
    truth, curves = peers.PROBLEMS[options.problem]().log_z, {tool: [] for tool in SIZES}
    for tool, sizes in SIZES.items():
        for size in sizes:
            runs = [run(tool, options.problem, size, seed) for seed in range(options.seeds)]
            log_z, calls = np.transpose(runs)
            calls, error = calls.mean(), np.sqrt(np.mean((log_z - truth) ** 2))
            curves[tool].append((calls, error))
            print(f"{tool:9} {size:6}: {calls:7.0f} calls, error {error:.2g}", flush=True)
    draw(curves, options.problem, options.seeds).savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()

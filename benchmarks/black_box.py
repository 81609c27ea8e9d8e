"""Calls, batches and wall time without gradients, beside nautilus, pocoMC, nessai and dynesty.

Every tool gets the same NumPy function of one point and a pool that claims 128 workers, and aims
at an error of 0.05. The pool runs in this process and records each batch. From that record follows
the wall time for a likelihood of one second. dynesty would need thousands of live points for that
error, so it runs with 500 and its costs are multiplied by (its error / 0.05)².

Usage: python -m benchmarks.black_box --store runs/black_box.json
"""

import argparse
import json
import math
import os
import tempfile
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import torchmis as tm
from benchmarks.models import in_numpy

ERROR, WORKERS, LIVE_POINTS = 0.05, 128, 500
PROBLEMS = {
    "supernovae": in_numpy.supernovae,
    "pelts": in_numpy.pelts,
    "log-gamma 10": in_numpy.log_gamma,
}


class Meter:
    """A likelihood that counts and times its calls, and a pool that counts its batches."""

    size = WORKERS

    def __init__(self, function):
        self.function, self.calls, self.seconds = function, 0, 0.0
        self.batches = self.pooled_calls = self.pooled_turns = 0

    def log_likelihood(self, u):
        start = time.perf_counter()
        value = max(float(self.function(u)), -1e100)  # pocoMC cannot take -inf
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - start
        return value

    def map(self, work, tasks):
        """Each task goes to the worker that is free first."""
        results, loads = [], np.zeros(WORKERS)
        for task in tasks:
            before = self.calls
            results.append(work(task))
            loads[loads.argmin()] += self.calls - before
        self.batches += bool(loads.any())
        self.pooled_calls += loads.sum()
        self.pooled_turns += loads.max()
        return results


def identity(u):
    return u


def run_torchmis(meter, dim, seed):
    box, cube = tm.BlackBox(meter.log_likelihood, pool=meter), tm.UnitCube(identity, dim, True)
    result = tm.evidence(box, cube, ERROR, seed=seed, progress=False)
    return result.log_z, result.std_error


def run_nautilus(meter, dim, seed):
    import nautilus

    options = {"n_live": LIVE_POINTS, "n_batch": WORKERS, "pool": (meter, None), "seed": seed}
    sampler = nautilus.Sampler(identity, meter.log_likelihood, n_dim=dim, **options)
    sampler.run(n_eff=ERROR**-2)
    return sampler.log_z, sampler.n_eff**-0.5


def run_pocomc(meter, dim, seed):
    import pocomc

    prior = pocomc.Prior([stats.uniform()] * dim)
    sizes = {"n_effective": 2 * WORKERS, "n_active": WORKERS}
    sampler = pocomc.Sampler(prior, meter.log_likelihood, pool=meter, random_state=seed, **sizes)
    sampler.run(progress=False, n_total=8 * WORKERS, n_evidence=8 * WORKERS)
    return sampler.evidence()


def run_nessai(meter, dim, seed):
    """Its importance sampler. Its own pool would need real processes."""
    from nessai.flowsampler import FlowSampler
    from nessai.model import Model

    class Cube(Model):
        def __init__(self):
            self.names = [f"u{axis}" for axis in range(dim)]
            self.bounds = {name: [0, 1] for name in self.names}

        def log_prior(self, x):
            return np.where(self.in_bounds(x), 0.0, -np.inf)

        def log_likelihood(self, x):
            points = np.atleast_2d(self.unstructured_view(x))
            return np.reshape(meter.map(meter.log_likelihood, points), x.shape)

        to_unit_hypercube = from_unit_hypercube = staticmethod(np.copy)

    options = {"nlive": 2 * LIVE_POINTS, "seed": seed, "plot": False, "checkpointing": False}
    with tempfile.TemporaryDirectory() as folder:
        sampler = FlowSampler(Cube(), folder, importance_nested_sampler=True, **options)
        sampler.run(plot=False, save=False)
    return sampler.log_evidence, sampler.log_evidence_error


def run_dynesty(meter, dim, seed):
    import dynesty

    options = {"pool": meter, "queue_size": WORKERS, "rstate": np.random.default_rng(seed)}
    # Its default below ten dimensions did not finish the pelts in a quarter of an hour.
    options["sample"] = "auto" if dim <= 5 else "rwalk"
    sampler = dynesty.NestedSampler(meter.log_likelihood, identity, dim, LIVE_POINTS, **options)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1]


TOOLS = {
    "torchmis": run_torchmis,
    "nautilus": run_nautilus,
    "pocoMC": run_pocomc,
    "nessai": run_nessai,
    "dynesty": run_dynesty,
}


def measure(name, tool, seed):
    function, dim, truth = PROBLEMS[name]()
    meter, start = Meter(function), time.perf_counter()
    log_z, error = TOOLS[tool](meter, dim, seed)
    own, alone = time.perf_counter() - start - meter.seconds, meter.calls - meter.pooled_calls
    costs = {
        "calls": meter.calls,
        "batches": meter.batches + alone,
        "own seconds": own,
        "hours on 1 worker": (own + meter.calls) / 3600,
        f"minutes on {WORKERS} workers": (own + meter.pooled_turns + alone) / 60,
    }
    scale = (error / ERROR) ** 2 if tool == "dynesty" else 1
    costs = {kind: float(scale * cost) for kind, cost in costs.items()}
    return {"error": float(log_z - truth), "bar": float(error), "costs": costs}


def table(found):
    kinds = list(next(iter(found.values()))["costs"])
    lines = ["| " + " | ".join(["Problem", "Tool", "error", *kinds]) + " |"]
    lines.append("|---" * (len(kinds) + 3) + "|")
    for key, row in found.items():
        costs = [f"{cost:,.{int(cost < 20)}f}" for cost in row["costs"].values()]
        cells = [*key.split("/"), f"{row['error']:+.3f} ± {row['bar']:.3f}", *costs]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw(found):
    figure = Figure((9, 3.4), layout="constrained")
    shown = {"calls": "likelihood calls", f"minutes on {WORKERS} workers": None}
    for axes, (kind, title) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        for index, tool in enumerate(TOOLS):
            costs = [found.get(f"{name}/{tool}", {}).get("costs", {}) for name in PROBLEMS]
            places = np.arange(len(PROBLEMS)) + 0.16 * (index - 2)
            axes.bar(places, [row.get(kind, math.nan) for row in costs], 0.15, label=tool, log=True)
        axes.set_xticks(range(len(PROBLEMS)), PROBLEMS)
        axes.set_title(title or f"{kind}, at one second a call")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(TOOLS))
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", nargs="*", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--store", type=Path, help="keeps the rows of tools that are not run again")
    parser.add_argument("--plot", default=Path(__file__).parents[1] / "docs/figures/black_box.png")
    options = parser.parse_args()
    found = (
        json.loads(options.store.read_text()) if options.store and options.store.exists() else {}
    )
    for tool in options.tools:
        for name in PROBLEMS:
            found[f"{name}/{tool}"] = measure(name, tool, options.seed)
            if options.store:
                options.store.write_text(json.dumps(found))
    order = (f"{name}/{tool}" for name in PROBLEMS for tool in TOOLS)
    print(table({key: found[key] for key in order if key in found}))
    draw(found).savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()

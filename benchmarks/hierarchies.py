"""Time, memory and calls on hierarchies, beside PyMC's `sample_smc`, and NUTS with a bridge.

Each run is a fresh process on one thread, and is stopped at the limit. Memory is the rise in its
peak. After NUTS, `evidence_from_draws` gets 4,000 draws.
"""

import argparse
import functools
import math
import multiprocessing
import os
import resource
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from scipy import special
from torch.distributions import constraints

import torchmis as tm
from benchmarks.models import data_sets, hierarchies
from benchmarks.models.libraries import radon
from torchmis.problems.bayesian import Problem

TOLERANCE = 0.02
OTHERS = {
    "radon, PyMC": lambda: Problem(tm.from_pymc(radon.in_pymc(True)), None, radon.LOG_Z),
    "radon, PyMC, not centred": lambda: Problem(
        tm.from_pymc(radon.in_pymc(False)), None, radon.LOG_Z
    ),
    "radon, NumPyro": lambda: Problem(tm.from_numpyro(radon.in_numpyro(True)), None, radon.LOG_Z),
    "radon, NumPyro, not centred": lambda: Problem(
        tm.from_numpyro(radon.in_numpyro(False)), None, radon.LOG_Z
    ),
    "volatility": functools.partial(hierarchies.volatility, 500, True),
    "volatility, not centred": functools.partial(hierarchies.volatility, 500, False),
    "pines": data_sets.pines,
}


def in_pymc(count):
    import pymc as pm

    group, y = hierarchies.scores(count)
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean", 0, 5), pm.HalfNormal("spread"), shape=count)
        pm.Normal("y", level[group], pm.HalfNormal("noise"), observed=y)
    return model


def with_torchmis(problem, _, tolerance=TOLERANCE):
    return tm.evidence(*problem[:2], tolerance, seed=0, progress=False)


def with_smc(_, count):
    import pymc as pm

    found = pm.sample_smc(model=in_pymc(count), chains=2, cores=1, random_seed=0, progressbar=False)
    stages = found.sample_stats["log_marginal_likelihood"].values.reshape(2, -1)
    ends = [np.hstack(chain).astype(float) for chain in stages]
    return special.logsumexp([end[np.isfinite(end)][-1] for end in ends]) - math.log(2)


def with_nuts(problem, count):
    import pymc as pm

    def log_posterior(p):
        laws = problem.prior | {"level": problem.prior["level"](p)}
        terms = (law.log_prob(p[name]).reshape(len(p[name]), -1) for name, law in laws.items())
        return problem.log_likelihood(p) + sum(term.sum(1) for term in terms)

    draws = pm.sample(model=in_pymc(count), chains=4, cores=1, random_seed=0, progressbar=False)
    support = dict.fromkeys(("spread", "noise"), constraints.positive)
    return tm.evidence_from_draws(log_posterior, draws, support, TOLERANCE, seed=0, progress=False)


TOOLS = {"torchmis": with_torchmis, "sample_smc": with_smc, "nuts": with_nuts}


def measure(name, count):
    problem = hierarchies.groups(count) if count else OTHERS[name]()
    tool = (
        TOOLS[name]
        if count
        else functools.partial(with_torchmis, tolerance=0.01 if "radon" in name else 0.1)
    )
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    found = tool(problem, count)
    rise = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    costs = f"{time.perf_counter() - start:.1f} s, {rise:.0f} MB"
    if not isinstance(found, tm.Result):
        return f"{found - problem.log_z:+.3f}, {costs}"
    error = f"{found.log_z - problem.log_z:+.3f} ± {found.std_error:.3f}"
    return f"{error}{'' if found.reliable else ', flagged'}, {found.num_calls:,} calls, {costs}"


def report(name, count, limit):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            figures = pool.apply_async(measure, (name, count)).get(limit)
        except multiprocessing.TimeoutError:
            figures = None
    print(name, count or "", figures or f"stopped at {limit} s", flush=True)
    return figures is not None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", nargs="*", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--groups", nargs="*", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--others", nargs="*", choices=OTHERS, default=list(OTHERS))
    parser.add_argument("--limit", type=int, default=600, help="seconds")
    options = parser.parse_args()
    for tool in options.tools:
        for count in options.groups:
            if not report(tool, count, options.limit):
                break
    for name in options.others:
        report(name, 0, options.limit)


if __name__ == "__main__":
    main()

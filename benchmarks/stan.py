"""`from_stan` beside Stan's NUTS followed by bridge sampling, on the same programs.

NUTS has its defaults, in four chains of PyStan. The bridge is Meng and Wong's, to a normal that is
fitted to half of the draws, as in R's bridgesampling. Builds are not timed, and every evaluation
counts as a gradient. Usage: python -m benchmarks.stan [--seeds N] [MODEL ...]
"""

import argparse
import contextlib
import io
import math
import random
import time
from unittest import mock

import numpy as np
import torch
from scipy import special, stats

import torchmis as tm
from benchmarks.models import libraries
from benchmarks.models.libraries import in_stan, radon
from torchmis.frontends.stan.build import Source
from torchmis.frontends.stan.program import Program, read_data


def with_torchmis(name, seed):
    calls, evaluate = [], Program._evaluate

    def counted(program, x, wants_grads):
        calls.append(len(x))
        return evaluate(program, x, wants_grads)

    with mock.patch.object(Program, "_evaluate", counted):
        start = time.perf_counter()
        result = tm.evidence(in_stan.translate(*getattr(in_stan, name)()), seed=seed)
    return result.log_z, sum(calls), time.perf_counter() - start


def unconstrained(draws, names):
    """Each of these programs has only scales, and effects with an offset and a multiplier."""
    columns = []
    for name in names:
        values = draws[name]
        if f"mu_{name}" in draws:
            values = (values - draws[f"mu_{name}"]) / draws[f"sigma_{name}"]
        columns.append(np.log(values) if name.startswith(("tau", "sigma")) else values)
    return np.concatenate(columns).T


def bridge(log_density, x, generator):
    fitted, held = np.array_split(x, 2)
    normal = stats.multivariate_normal(fitted.mean(0), np.cov(fitted.T))
    own, other = (
        log_density(at) - normal.logpdf(at) for at in (held, normal.rvs(len(held), generator))
    )
    log_z = np.median(own)
    for _ in range(1000):
        above = special.logsumexp(other - np.logaddexp(other, log_z))
        log_z = above - special.logsumexp(-np.logaddexp(own, log_z))
    return log_z


def with_nuts(name, seed):
    import stan

    path, data, prior_data = getattr(in_stan, name)()
    data = read_data(data, "data")
    program = Program(Source.of(path).library(), data, "data")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        # PyStan recalls the fit of a seed it has seen, and without one it repeats its chains.
        model = stan.build(path.read_text(), data, random_seed=random.getrandbits(30))
        start = time.perf_counter()
        fit = model.sample(num_chains=4, save_warmup=True)
    draws = {key: fit[key][:, 4000:] for key in fit}  # the chains are interleaved
    x = unconstrained(draws, program.sizes)
    log_z = bridge(
        lambda at: program.log_density(torch.tensor(at)).numpy(), x, np.random.default_rng(seed)
    )
    half_a_prior = math.log(2) * (prior_data is not None)  # which a user would put right by hand
    return log_z + half_a_prior, fit["n_leapfrog__"].sum() + len(x), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["schools", "radiata", "radon"])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    for name in options.models:
        Source.of(getattr(in_stan, name)()[0]).library()
        log_z = radon.LOG_Z if name == "radon" else libraries.log_z(name)
        for tool in (with_torchmis, with_nuts):
            runs = np.array([tool(name, seed) for seed in range(options.seeds)])
            errors, (_, calls, seconds) = np.abs(runs[:, 0] - log_z), np.median(runs, 0)
            figures = f"{np.median(errors):.3f} {errors.max():.3f} {calls:9,.0f} {seconds:5.1f} s"
            print(f"{name:10} {tool.__name__:14} {figures}", flush=True)


if __name__ == "__main__":
    main()

"""`evidence` on models of other libraries, beside PyMC's `sample_smc` and bilby's dynesty.

Each run is a fresh process on one thread, with an empty cache of compiled code, and the time
includes compilation. Prints the root-mean-square error of log Z and the median seconds.
`pymc_tight` asks for an error of 0.001.

bilby 2.8 needs dynesty 3.1: install it with `pip install --target FOLDER dynesty==3.1.0 --no-deps`,
and put FOLDER in PYTHONPATH.
"""

import argparse
import importlib
import json
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import special, stats

import torchmis as tm
from benchmarks.models import libraries

TOOLS = ("pymc", "pymc_tight", "numpyro", "pyro", "sample_smc", "bilby_torchmis", "bilby_dynesty")


def with_torchmis(library, name, seed):
    library, _, tight = library.partition("_")
    models = importlib.import_module(f"benchmarks.models.libraries.in_{library}")
    arguments = getattr(models, name)()
    return lambda: (
        tm.evidence(models.translate(*arguments), None, 0.001 if tight else 0.01, seed=seed).log_z
    )


def with_smc(name, seed):
    import pymc

    from benchmarks.models.libraries import in_pymc

    (model,) = getattr(in_pymc, name)()

    def run():
        options = {"random_seed": seed, "progressbar": False, "chains": 2, "cores": 1}
        stages = pymc.sample_smc(model=model, **options).sample_stats["log_marginal_likelihood"]
        ends = [np.hstack(chain).astype(float) for chain in stages.values.reshape(2, -1)]
        return special.logsumexp([end[np.isfinite(end)][-1] for end in ends]) - math.log(2)

    return run


def with_bilby(sampler, seed):
    """Eight schools, not centred."""
    import bilby

    class Schools(bilby.Likelihood):
        def log_likelihood(self, parameters):
            z = np.array([parameters[f"z{school}"] for school in range(8)])
            misses = libraries.EFFECTS - parameters["mu"] - parameters["tau"] * z
            return -np.sum((misses / libraries.ERRORS) ** 2) / 2 + constant

    constant = stats.norm.logpdf(0, 0, libraries.ERRORS).sum()

    class HalfCauchy(bilby.prior.Cauchy):
        def rescale(self, val):
            return super().rescale((1 + val) / 2)

    priors = {f"z{school}": bilby.prior.Gaussian(0, 1) for school in range(8)}
    priors |= {"mu": bilby.prior.Gaussian(0, 5), "tau": HalfCauchy(0, 5)}
    options = {"sampler": sampler, "seed": seed, "save": False, "check_point": False}
    return lambda: bilby.run_sampler(Schools(), priors, **options).log_evidence


def measure(tool, name, seed):
    if tool.startswith("bilby"):
        run = with_bilby(tool.removeprefix("bilby_"), seed)
    else:
        run = with_smc(name, seed) if tool == "sample_smc" else with_torchmis(tool, name, seed)
    start = time.perf_counter()
    log_z, seconds = run(), time.perf_counter() - start
    print("\n" + json.dumps([float(log_z - libraries.log_z(name)), seconds]))


def in_fresh_process(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        paths = os.pathsep.join([sys.path[0], os.environ.get("PYTHONPATH", "")])
        settings = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "PYTHONPATH": paths}
        done = subprocess.run(
            [sys.executable, "-c", f"import benchmarks.frontends as b; b.measure(*{arguments!r})"],
            env=os.environ | settings | {"OMP_NUM_THREADS": "1"},
            cwd=folder,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        print(*arguments, "failed:", done.stderr.splitlines()[-1], flush=True)
        return math.nan, math.nan
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", nargs="+", default=TOOLS, choices=TOOLS)
    parser.add_argument("--models", nargs="+", default=libraries.NAMES)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for name in options.models:
        for tool in options.tools:
            if tool.startswith("bilby") and name != "schools":
                continue
            runs = np.array([in_fresh_process(tool, name, seed) for seed in range(options.seeds)])
            error, seconds = np.sqrt(np.mean(runs[:, 0] ** 2)), np.median(runs[:, 1])
            print(f"{name:16} {tool:15} {error:.3f} {seconds:6.1f} s", flush=True)


if __name__ == "__main__":
    main()

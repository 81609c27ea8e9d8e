"""Radon in Minnesota, with an intercept and a slope for each county, as the manuals write it."""

import numpy as np
import torch
from torch.distributions import Exponential, Normal

from benchmarks.models.data_sets import DATA, double
from torchmis.problems.bayesian import Problem

LOG_Z = -1098.785  # by quadrature over the scales, with the rest integrated exactly


def houses() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    county, floor, log_radon = np.loadtxt(DATA / "radon.csv", delimiter=",", skiprows=1).T
    return county.astype(int), floor, log_radon


def in_torch() -> Problem:
    county, floor, log_radon = map(torch.from_numpy, houses())

    def effect(name):
        def each_county(p):
            return Normal(p[f"mu_{name}"][:, None].expand(-1, 85), p[f"sigma_{name}"][:, None])

        mean, scale = Normal(double(0), 10), Exponential(double(1))
        return {f"mu_{name}": mean, f"sigma_{name}": scale, name: each_county}

    def log_likelihood(p):
        level = p["alpha"][:, county] + p["beta"][:, county] * floor
        return Normal(level, p["sigma"][:, None]).log_prob(log_radon).sum(1)

    prior = effect("alpha") | effect("beta") | {"sigma": Exponential(double(1))}
    return Problem(log_likelihood, prior, LOG_Z)


def in_pymc(centred: bool):
    import pymc as pm

    county, floor, log_radon = houses()

    def effect(name):
        mean, scale = pm.Normal(f"mu_{name}", 0, 10), pm.Exponential(f"sigma_{name}", 1)
        if centred:
            return pm.Normal(name, mean, scale, dims="county")
        score = pm.Normal(f"z_{name}", 0, 1, dims="county")
        return pm.Deterministic(name, mean + scale * score, dims="county")

    with pm.Model(coords={"county": range(85)}) as model:
        alpha, beta, index = effect("alpha"), effect("beta"), pm.Data("index", county)
        noise = pm.Exponential("sigma", 1)
        pm.Normal("y", alpha[index] + beta[index] * floor, noise, observed=log_radon)
    return model


def in_numpyro(centred: bool):
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer.reparam import LocScaleReparam

    county, floor, log_radon = houses()

    def effect(name):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0, 10))
        scale = numpyro.sample(f"sigma_{name}", dist.Exponential(1))
        with numpyro.plate("county", 85):
            return numpyro.sample(name, dist.Normal(mean, scale))

    def model():
        alpha, beta = effect("alpha"), effect("beta")
        noise = numpyro.sample("sigma", dist.Exponential(1))
        with numpyro.plate("house", len(county)):
            law = dist.Normal(alpha[county] + beta[county] * floor, noise)
            numpyro.sample("y", law, obs=log_radon)

    config = dict.fromkeys(("alpha", "beta"), LocScaleReparam(0))
    return model if centred else numpyro.handlers.reparam(model, config)

import numpy as np
import pymc as pm

import torchmis as tm
from benchmarks.models import libraries as data

translate = tm.from_pymc


def schools(centred=False):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            z = pm.Normal("z", dims="school")
            theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, data.ERRORS, observed=data.EFFECTS, dims="school")
    return (model,)


def centred_schools():
    return schools(centred=True)


def radiata():
    strength, density = data.pines()
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 180_000)
        alpha, beta = pm.Normal("alpha", 3000, tau=0.06 * tau), pm.Normal("beta", 185, tau=6 * tau)
        pm.Normal("y", alpha + beta * pm.Data("x", density), tau=tau, observed=strength)
    return (model,)


def ordered_mixture():
    ordered = pm.distributions.transforms.ordered
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(3))
        means = pm.Normal("means", 20, 10, shape=3, transform=ordered, initval=[10, 20, 30])
        precisions = pm.Gamma("precisions", 3, 20, shape=3)
        pm.NormalMixture("y", weights, means, tau=precisions, observed=data.velocities())
    return (model,)


def dirichlet():
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", data.CONCENTRATION)
        pm.Multinomial("y", data.COUNTS.sum(), shares, observed=data.COUNTS)
    return (model,)


def lkj():
    with pm.Model() as model:
        if pm.__version__.startswith("5."):
            spread = {"cov": pm.LKJCorr("correlation", n=3, eta=data.ETA, return_matrix=True)}
        else:
            spread = {"chol": pm.LKJCorr("correlation", n=3, eta=data.ETA)}
        pm.MvNormal("y", np.zeros(3), **spread, observed=data.TRIPLES)
    return (model,)

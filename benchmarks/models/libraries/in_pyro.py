"""In float32, as is usual in Pyro."""

import pyro
import pyro.distributions as dist
import torch

import torchmis as tm
from benchmarks.models import libraries as data

translate = tm.from_pyro


def tensors(*arrays):
    return [torch.tensor(array, dtype=torch.float32) for array in arrays]


def schools(centred=False):
    def model(errors, y=None):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("school", 8):
            if centred:
                theta = pyro.sample("theta", dist.Normal(mu, tau))
            else:
                z = pyro.sample("z", dist.Normal(0.0, 1.0))
                theta = pyro.deterministic("theta", mu + tau * z, event_dim=0)
            pyro.sample("y", dist.Normal(theta, errors), obs=y)

    return model, *tensors(data.ERRORS, data.EFFECTS)


def centred_schools():
    return schools(centred=True)


def radiata():
    def model(strength, density):
        tau = pyro.sample("tau", dist.Gamma(3.0, 180_000.0))
        alpha = pyro.sample("alpha", dist.Normal(3000.0, (0.06 * tau).rsqrt()))
        beta = pyro.sample("beta", dist.Normal(185.0, (6 * tau).rsqrt()))
        with pyro.plate("tree", len(strength)):
            pyro.sample("y", dist.Normal(alpha + beta * density, tau.rsqrt()), obs=strength)

    return model, *tensors(*data.pines())


def ordered_mixture():
    def model(y):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("component", 3):
            unordered = pyro.sample("unordered", dist.Normal(20.0, 10.0))
            means = pyro.deterministic("means", unordered.sort().values, event_dim=0)
            precisions = pyro.sample("precisions", dist.Gamma(3.0, 20.0))
        components = dist.Normal(means, precisions.rsqrt())
        with pyro.plate("galaxy", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=y)

    return model, *tensors(data.velocities())


def dirichlet():
    def model(concentration, counts):
        shares = pyro.sample("shares", dist.Dirichlet(concentration))
        pyro.sample("y", dist.Multinomial(int(counts.sum()), shares), obs=counts)

    return model, *tensors(data.CONCENTRATION, data.COUNTS)


def lkj():
    def model(y):
        factor = pyro.sample("factor", dist.LKJCholesky(3, torch.tensor(data.ETA)))
        with pyro.plate("row", len(y)):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factor), obs=y)

    return model, *tensors(data.TRIPLES)

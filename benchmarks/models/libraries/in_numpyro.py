import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import torchmis as tm
from benchmarks.models import libraries as data

translate = tm.from_numpyro


def schools(centred=False):
    def model(errors, y=None):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", 8):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, errors), obs=y)

    config = {"theta": numpyro.infer.reparam.LocScaleReparam(0)}
    return model if centred else numpyro.handlers.reparam(model, config), data.ERRORS, data.EFFECTS


def centred_schools():
    return schools(centred=True)


def radiata():
    def model(strength, density):
        tau = numpyro.sample("tau", dist.Gamma(3, 180_000))
        alpha = numpyro.sample("alpha", dist.Normal(3000, (0.06 * tau) ** -0.5))
        beta = numpyro.sample("beta", dist.Normal(185, (6 * tau) ** -0.5))
        numpyro.sample("y", dist.Normal(alpha + beta * density, tau**-0.5), obs=strength)

    return model, *data.pines()


def ordered_mixture():
    def model(y):
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
        with numpyro.plate("component", 3):
            means = numpyro.deterministic(
                "means", jnp.sort(numpyro.sample("unordered", dist.Normal(20, 10)))
            )
            precisions = numpyro.sample("precisions", dist.Gamma(3, 20))
        components = dist.Normal(means, precisions**-0.5)
        numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=y)

    return model, data.velocities()


def dirichlet():
    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(data.CONCENTRATION))
        numpyro.sample("y", dist.Multinomial(int(counts.sum()), shares), obs=counts)

    return model, data.COUNTS


def lkj():
    def model(y):
        factor = numpyro.sample("factor", dist.LKJCholesky(3, data.ETA))
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(3), scale_tril=factor), obs=y)

    return model, data.TRIPLES

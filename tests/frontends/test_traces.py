"""Pyro and NumPyro, whose models read almost alike."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import pyro
import pytest
import torch
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import torchmis as tm
from tests.support import assert_identical, assert_right

Y = np.array([0.3, 1.1, 2.4])
LANGUAGES = {
    "pyro": (pyro, pyro.poutine, tm.from_pyro, lambda x: torch.tensor(x, dtype=torch.float32)),
    "numpyro": (numpyro, numpyro.handlers, tm.from_numpyro, np.array),
}


@pytest.fixture(params=LANGUAGES)
def ppl(request):
    library, handlers, translate, array = LANGUAGES[request.param]
    return SimpleNamespace(
        name=request.param,
        sample=library.sample,
        plate=library.plate,
        factor=library.factor,
        dist=library.distributions,
        handlers=handlers,
        array=array,
        run=lambda model: tm.evidence(translate(model), tolerance=0.02, seed=0),
    )


def on_grid(density, *axes):
    values = density(*np.meshgrid(*axes, indexing="ij"))
    for axis in reversed(axes):
        values = np.trapezoid(values, axis)
    return math.log(values)


@pytest.mark.slow
def test_families_that_torch_does_not_share(ppl):
    def model():
        centre = ppl.sample("centre", ppl.dist.AsymmetricLaplace(0.0, 1.0, 1.0))
        x = ppl.sample("x", ppl.dist.SoftLaplace(centre, 1.0))
        ppl.sample("y", ppl.dist.Normal(x, 0.5), obs=ppl.array(1.5))

    def density(centre, x):
        return (
            stats.laplace.pdf(centre) * stats.hypsecant.pdf(x, centre) * stats.norm.pdf(x, 1.5, 0.5)
        )

    result = ppl.run(model)
    assert_right(
        result, on_grid(density, np.linspace(-15, 15, 3001), np.linspace(-3, 6, 301)), 0.02
    )
    assert_identical(result, ppl.run(model))


@pytest.mark.slow
def test_a_transformed_prior_and_a_bound_that_moves(ppl):
    def model():
        base = ppl.dist.Normal(0.0, 1.0).expand([2]).to_event(1)
        rising = ppl.dist.TransformedDistribution(base, ppl.dist.transforms.OrderedTransform())
        ends = ppl.sample("ends", rising)
        x = ppl.sample("x", ppl.dist.Uniform(ends[0], ends[1]))
        ppl.sample("y", ppl.dist.Normal(x, 1.0), obs=ppl.array(2.0))

    def density(low, log_gap):
        gap = np.exp(log_gap)
        inside = (stats.norm.cdf(low + gap - 2) - stats.norm.cdf(low - 2)) / gap
        return stats.norm.pdf(low) * stats.norm.pdf(log_gap) * inside

    result = ppl.run(model)
    assert_right(result, on_grid(density, *[np.linspace(-7, 7, 281)] * 2), 0.02)
    assert (result.samples["x"] > result.samples["ends"][:, 0]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_mixtures_and_matrices_as_priors(ppl):
    def model():
        parts = ppl.dist.Normal(ppl.array([-2.0, 2.0]), 1.0)
        x = ppl.sample(
            "x", ppl.dist.MixtureSameFamily(ppl.dist.Categorical(ppl.array([0.3, 0.7])), parts)
        )
        matrix = ppl.sample("matrix", ppl.dist.Wishart(ppl.array(4.0), ppl.array(np.eye(2))))
        ppl.sample("y", ppl.dist.Normal(x, 1.0), obs=ppl.array(1.0))
        ppl.factor("trace", -matrix.trace() / 2)

    seen = stats.norm.pdf(1, [-2, 2], 2**0.5) @ [0.3, 0.7]
    assert_right(ppl.run(model), math.log(seen) - 4 * math.log(2), 0.02)


@pytest.mark.slow
def test_discrete_variables(ppl):
    def model():
        kind = ppl.sample("kind", ppl.dist.Categorical(ppl.array([0.3, 0.7])))
        count = ppl.sample("count", ppl.dist.Geometric(0.4))
        x = ppl.sample("x", ppl.dist.Normal(3.0 * kind, 1.0))
        ppl.sample("y", ppl.dist.Normal(x + count, 1.0), obs=ppl.array(2.0))

    count = np.arange(60)[:, None]
    terms = stats.geom.pmf(count + 1, 0.4) * stats.norm.pdf(2, np.array([0, 3]) + count, 2**0.5)
    assert_right(ppl.run(model), math.log((terms @ [0.3, 0.7]).sum()), 0.02)


@pytest.mark.slow
def test_enumerated_variables_are_summed_out(ppl):
    y = np.random.default_rng(0).normal(np.arange(40) % 2 * 3)

    def model():
        shift = ppl.sample("shift", ppl.dist.Normal(0.0, 3.0))
        with ppl.plate("data", len(y)):
            z = ppl.sample("z", ppl.dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            ppl.sample("y", ppl.dist.Normal(z * shift, 1.0), obs=ppl.array(y))

    def density(shift):
        terms = (stats.norm.pdf(y) + stats.norm.pdf(y, shift[:, None])) / 2
        return stats.norm.pdf(shift, 0, 3) * terms.prod(1)

    result = ppl.run(model)
    assert_right(result, on_grid(density, np.linspace(-10, 10, 2001)), 0.02)
    assert list(result.samples) == ["shift"]


@pytest.mark.slow
def test_masks_scales_factors_and_supports_of_data(ppl):
    def model():
        x = ppl.sample("x", ppl.dist.Uniform(0.1, 4.0))
        with ppl.plate("data", 3), ppl.handlers.mask(mask=ppl.array([1, 0, 1]) > 0):
            ppl.sample("seen", ppl.dist.Normal(x, 1.0), obs=ppl.array(Y))
        with ppl.handlers.scale(scale=2.0):
            ppl.sample("least", ppl.dist.Pareto(x, 2.0), obs=ppl.array(1.5))
        ppl.factor("tilt", -x)

    def density(x):
        seen = stats.norm.pdf(Y[0], x) * stats.norm.pdf(Y[2], x)
        return seen * stats.pareto.pdf(1.5, 2, scale=x) ** 2 * np.exp(-x) / 3.9

    assert_right(ppl.run(model), on_grid(density, np.linspace(0.1, 1.5, 2001)), 0.02)


def test_models_that_are_refused(ppl):
    dist = ppl.dist

    def observed(variable):
        return lambda: ppl.sample("y", dist.Normal(variable().sum(), 1.0), obs=ppl.array(1.0))

    def in_subsample():
        with ppl.plate("x", 10, subsample_size=2):
            return ppl.sample("part", dist.Normal(0.0, 1.0))

    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    refused = {
        "'x' is improper .ImproperUniform": lambda: ppl.sample("x", flat),
        "'x' is improper .*masked": lambda: ppl.sample("x", dist.Normal(0.0, 1.0).mask(False)),
        "'x' is improper .*scaled": ppl.handlers.scale(
            lambda: ppl.sample("x", dist.Normal(0.0, 1.0)), 2.0
        ),
        "'x' makes the likelihood random": in_subsample,
        "'x' is ProjectedNormal": lambda: ppl.sample(
            "x", dist.ProjectedNormal(ppl.array([1.0, 0]))
        ),
        "no free variable": lambda: ppl.array(1.0),
    }
    for words, variable in refused.items():
        with pytest.raises(ValueError, match=words):
            ppl.run(observed(variable))
    with pytest.raises(ValueError, match="no data"):
        ppl.run(lambda: ppl.sample("y", dist.Normal(0.0, 1.0), obs=None))


@pytest.mark.slow
def test_a_parent_that_makes_a_prior_invalid_is_refused(ppl):
    def model():
        x = ppl.sample(
            "x", ppl.dist.SoftLaplace(0.0, ppl.sample("scale", ppl.dist.Normal(0.8, 1.0)))
        )
        ppl.sample("y", ppl.dist.Normal(x, 1.0), obs=ppl.array(1.0))

    with pytest.raises(ValueError, match=r"'x'.*not a valid"):
        ppl.run(model)


@pytest.mark.slow
def test_a_numpyro_scan_leaves_jax_as_it_was():
    def model(y):
        def step(before, seen):
            x = numpyro.sample("x", numpyro.distributions.Normal(before, 1.0))
            return x, numpyro.sample("y", numpyro.distributions.Normal(x, 1.0), obs=seen)

        scan(step, numpyro.sample("start", numpyro.distributions.Normal()), y)

    result = tm.evidence(tm.from_numpyro(model, y=Y), seed=0)
    covariance = np.minimum.outer(*[np.arange(2, 5)] * 2) + np.eye(3)
    assert_right(result, stats.multivariate_normal.logpdf(Y, cov=covariance), 0.01)
    assert not jax.config.jax_enable_x64


def test_pyro_with_float32_matrices_leaves_torch_as_it_was():
    design, y = torch.randn(20, 3), torch.randn(20)

    def model():
        slopes = pyro.sample("slopes", pyro.distributions.Normal(torch.zeros(3), 1).to_event(1))
        pyro.sample("y", pyro.distributions.Normal(design @ slopes, 1).to_event(1), obs=y)

    covariance = design.double() @ design.double().T + torch.eye(20)
    result = tm.evidence(tm.from_pyro(model), seed=0)
    assert_right(result, stats.multivariate_normal.logpdf(y, cov=covariance), 0.01)
    assert torch.get_default_dtype() == torch.float32
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0, -1)


@pytest.mark.slow
def test_a_pyro_model_may_branch_but_not_change_its_variables():
    def model(changes):
        wide = pyro.sample("wide", pyro.distributions.Bernoulli(0.3))
        x = pyro.sample("x", pyro.distributions.Normal(0.0, 5.0 if wide else 1.0))
        if wide and changes:
            pyro.sample("extra", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(x, 1.0), obs=torch.tensor(3.0))

    terms = stats.norm.logpdf(3, 0, np.sqrt([26, 2])) + np.log([0.3, 0.7])
    result = tm.evidence(tm.from_pyro(model, False), tolerance=0.05, seed=0)
    assert_right(result, special.logsumexp(terms), 0.05)
    with pytest.raises(ValueError, match="'extra' is drawn at some points only"):
        tm.evidence(tm.from_pyro(model, True), seed=0)


def test_pyros_distributions_serve_as_priors():
    prior = {"x": pyro.distributions.Normal(0.0, 1.0)}
    assert_right(tm.evidence(lambda p: -((p["x"] - 1) ** 2) / 2, prior, seed=0), -0.5966, 0.01)

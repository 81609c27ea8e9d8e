import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import torch
from pymc.distributions.transforms import Interval, log, ordered, simplex
from pytensor.compile.ops import wrap_py
from scipy import integrate, special, stats

import torchmis as tm
from tests.support import assert_identical, assert_right, warns_of
from torchmis.frontends.pymc import families

Y = np.array([0.3, 1.1, 2.4])


def run(model, tolerance=0.02, **options):
    return tm.evidence(tm.from_pymc(model), tolerance=tolerance, seed=0, **options)


def by_prior_draws(model, log_likelihood, size=400_000):
    """log Z from PyMC's own sampler, for a likelihood that is nearly flat."""
    draws = pm.draw(
        [pm.distributions.shape_utils.change_dist_size(model["x"], size, expand=True)],
        random_seed=0,
        mode="FAST_COMPILE",
    )[0]
    return special.logsumexp(log_likelihood(draws)) - math.log(size)


FAMILIES = {
    "Normal": lambda: pm.Normal.dist(1, 2),
    "Cauchy": lambda: pm.Cauchy.dist(1, 2),
    "Laplace": lambda: pm.Laplace.dist(1, 2),
    "LogNormal": lambda: pm.LogNormal.dist(1, 2),
    "StudentT": lambda: pm.StudentT.dist(3, mu=1, sigma=2),
    "HalfCauchy": lambda: pm.HalfCauchy.dist(2),
    "HalfNormal": lambda: pm.HalfNormal.dist(2),
    "Uniform": lambda: pm.Uniform.dist(1, 3),
    "Beta": lambda: pm.Beta.dist(2, 3),
    "Gamma": lambda: pm.Gamma.dist(2, 3),
    "InverseGamma": lambda: pm.InverseGamma.dist(2, 3),
    "Exponential": lambda: pm.Exponential.dist(3),
    "Bernoulli": lambda: pm.Bernoulli.dist(0.3),
    "Binomial": lambda: pm.Binomial.dist(5, 0.3),
    "Poisson": lambda: pm.Poisson.dist(3),
    "Categorical": lambda: pm.Categorical.dist([0.2, 0.8]),
    "Dirichlet": lambda: pm.Dirichlet.dist([1, 2, 3]),
    "MvNormal": lambda: pm.MvNormal.dist([1, 2], tau=[[2, 1], [1, 3]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_mean_what_they_do_in_pymc(name):
    variable = FAMILIES[name]()
    family, parameters = families.read(variable)
    law = family.build(*(torch.tensor(part.eval(mode="FAST_COMPILE")) for part in parameters))
    x = law.sample()
    expected = pm.logp(variable, x.numpy().astype(variable.dtype)).eval(mode="FAST_COMPILE")
    assert law.log_prob(x).item() == pytest.approx(expected, abs=1e-5)


FOREIGN = {
    "truncated": lambda: pm.TruncatedNormal("x", 1, 2, lower=0, upper=3),
    "half t": lambda: pm.HalfStudentT("x", nu=3, sigma=2, shape=2),
    "Weibull": lambda: pm.Weibull("x", 2, 1.5),
    "von Mises": lambda: pm.VonMises("x", 1, 2),
    "zero sum": lambda: pm.ZeroSumNormal("x", shape=3),
    "mixture": lambda: pm.NormalMixture("x", [0.3, 0.7], [-1, 2], [1, 0.5]),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=4),
    "geometric": lambda: pm.Geometric("x", 0.4),
    "whole uniform": lambda: pm.DiscreteUniform("x", -2, 4, shape=2),
    "covariance": lambda: pm.LKJCholeskyCov(
        "x", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3), compute_corr=False
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FOREIGN)
def test_other_families_agree_with_pymcs_draws(name):
    with pm.Model() as model:
        x = FOREIGN[name]()
        pm.Potential("tilt", -((x.flatten() - 1) ** 2).sum() / 8)
    expected = by_prior_draws(model, lambda x: -((x.reshape(len(x), -1) - 1) ** 2).sum(1) / 8)
    result = run(model)
    assert_right(result, expected, 0.02)
    assert result.reliable


@pytest.mark.slow
def test_a_family_that_torch_lacks_may_have_parents():
    with pm.Model() as model:
        x = pm.TruncatedNormal("x", pm.Normal("centre"), 1, lower=0)
        pm.Normal("y", x, 0.5, observed=1.5)

    def density(x, centre):
        prior = stats.norm.pdf(centre) * stats.norm.pdf(x, centre) / stats.norm.cdf(centre)
        return prior * stats.norm.pdf(1.5, x, 0.5)

    x, centre = np.linspace(0, 8, 801), np.linspace(-6, 6, 601)
    expected = math.log(np.trapezoid(np.trapezoid(density(x, centre[:, None]), x), centre))
    result = run(model)
    assert_right(result, expected, 0.02)
    assert_identical(result, run(model))


def ordered_pair(means):
    """Two normals given that they are in order, each seen once with unit noise."""
    y, gap = np.array([0.5, 1.0]), np.diff(means)[0]
    posterior = stats.norm.logcdf(np.diff(y)[0] / 2 + gap / 2)
    return stats.norm.logpdf(y, means, 2**0.5).sum() + posterior - stats.norm.logcdf(gap / 2**0.5)


@pytest.mark.parametrize("means", [[0, 0], pytest.param([1, -0.5], marks=pytest.mark.slow)])
def test_an_ordered_prior_is_renormalised(means):
    with pm.Model() as model:
        x = pm.Normal("x", means, 1, transform=ordered, initval=[0, 1])
        pm.Normal("y", x, 1, observed=[0.5, 1.0])
    result = run(model)
    assert_right(result, ordered_pair(means), 0.02)
    assert warns_of(result, "renormalised")
    assert (result.samples["x"].diff() > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "low", "high"),
    [({"transform": log}, 0, np.inf), ({"default_transform": Interval(-1, 0.5)}, -1, 0.5)],
)
def test_a_prior_that_a_transform_cuts_is_renormalised(options, low, high):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", initval=0.2, **options), observed=1.0)
    inside = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.pdf(1 - x), low, high)[0]
    assert_right(run(model), math.log(inside / np.diff(stats.norm.cdf([low, high]))[0]), 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_switch_point_with_missing_data():
    counts = np.array([5, 4, np.nan, 6, 3, 1, 0, 1, np.nan, 0, 2])
    with pm.Model() as model:
        switch, rates = pm.DiscreteUniform("switch", 0, 10), pm.Exponential("rates", 1, shape=2)
        pm.Poisson("y", pm.math.switch(switch >= np.arange(11), *rates), observed=counts)

    def part(seen):
        seen = seen[~np.isnan(seen)]
        total = special.gammaln(seen.sum() + 1) - (seen.sum() + 1) * math.log(len(seen) + 1)
        return total - special.gammaln(seen + 1).sum()

    terms = [part(counts[: at + 1]) + part(counts[at + 1 :]) for at in range(11)]
    result = run(model)
    assert_right(result, special.logsumexp(terms) - math.log(11), 0.02)
    assert result.samples["switch"].dtype == torch.int64


@pytest.mark.slow
def test_a_step_with_no_gradient():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def opaque(x):
        return np.array(stats.norm.logpdf(1.0, x))

    with pm.Model() as model:
        pm.Potential("outside", opaque(pm.Normal("x")))
    assert_right(run(model), stats.norm.logpdf(1, 0, 2**0.5), 0.02)


def test_data_are_taken_once_and_dates_are_kept(tmp_path):
    days = pd.date_range("2020-01-01", periods=3)
    with pm.Model(coords={"day": days}) as model:
        pm.Normal("y", pm.Normal("x", dims="day"), observed=pm.Data("seen", Y))
        pm.Deterministic("large", pt.zeros(1000) + model["x"][0])
        translated = tm.from_pymc(model)
        pm.set_data({"seen": Y + 5})
    result = tm.evidence(translated, seed=0)
    assert_right(result, stats.norm.logpdf(Y, 0, 2**0.5).sum(), 0.01)
    assert warns_of(result, "leave out 'large'")
    result.save(tmp_path / "result.pt")
    posterior = tm.Result.load(tmp_path / "result.pt").to_arviz(10).posterior
    assert posterior["x"].sel(day="2020-01-02").shape == (1, 10)


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (lambda: pm.Flat("x"), "'x' is improper"),
        (lambda: pm.HalfFlat("x"), "'x' is improper"),
        (lambda: pm.Uniform("x", 0, np.inf), r"'x'.*proper"),
        (lambda: pm.Normal("x", shape=3, transform=simplex), r"'x'.*Dirichlet"),
        (lambda: pm.Multinomial("x", 3, [0.5, 0.5]), r"'x'.*sum it out"),
        (lambda: pm.Normal("x", 0, pm.Normal("scale")), r"'x'.*not a valid"),
        (lambda: pm.Normal("x", transform=Interval(9, 10), initval=9.5), r"'x'.*too few"),
    ],
)
def test_priors_that_are_refused(variable, words):
    with pm.Model() as model:
        pm.Normal("y", variable().sum(), observed=1.0)
    with pytest.raises(ValueError, match=words):
        run(model)


def test_models_that_are_refused():
    with pm.Model() as model:
        x = pm.Normal("x")
        with pytest.raises(ValueError, match="no data"):
            tm.from_pymc(model)
        pm.Normal("y", x, observed=pm.Minibatch(Y, batch_size=2), total_size=3)
    with pytest.raises(ValueError, match=r"'y'.*minibatches"):
        tm.from_pymc(model)
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        tm.from_pymc("model.py")


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module")
def test_named_tensors_are_refused():
    from pymc import dims

    with pm.Model() as model:
        pm.Normal("y", dims.Normal("x").values, observed=1.0)
    with pytest.raises(ValueError, match=r"'x'.*pymc\.dims"):
        tm.from_pymc(model)


def test_a_logistic_model_whose_wide_prior_underflows_as_written():
    x, y = np.linspace(-30, 30, 20), np.arange(20) % 3 == 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope", 0, 10) * x, observed=y)
    slopes = np.linspace(-1, 1, 4001)
    each = -np.logaddexp(0, -slopes[:, None] * x * (2 * y - 1)).sum(1)
    log_z = np.log((np.exp(each) * stats.norm.pdf(slopes, 0, 10)).sum() * 0.0005)
    assert_right(tm.evidence(tm.from_pymc(model), seed=0), log_z, 0.01)


def test_its_own_draws_are_a_start():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 1)
        pm.LKJCorr("correlation", n=3, eta=2)
        pm.Normal("y", pm.Normal("effect", 0, scale), 1, observed=0.5)
    first = tm.evidence(tm.from_pymc(model), tolerance=0.02, seed=0)
    again = tm.evidence(tm.from_pymc(model), tolerance=0.02, seed=1, draws=first.to_arviz(200))
    assert abs(again.log_z - first.log_z) < 4 * math.hypot(first.std_error, again.std_error)

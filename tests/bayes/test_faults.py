"""Ordinary inputs that are easy to get wrong. Each is right, or flagged, or refused by name."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchmis as tm
from tests.bayes.parts import as_likelihood, standard
from tests.support import ROOT, assert_right, double, warns_of
from torchmis.priors.read import read_prior
from torchmis.problems.bayesian import normal_log_density as normal

LOG_Z_B, VAGUE = -1.515512, -0.001 * math.log(1001)
EDGES = special.betaln(5.01, 0.01) - special.betaln(0.01, 0.01)


def problem_b(x):
    return normal(x, 1, 0)


def wide_skirt(x):
    parts = D.Normal(0, double([0.5, 30])).log_prob(x)
    return (parts + double([0.9, 0.1]).log()).logsumexp(1)


def sorted_only(x):
    inside = (x.diff() > 0).all(1)
    return torch.where(inside, normal(x, 0, 0).sum(1), -math.inf)


RIGHT = {
    "vague SciPy gamma": (lambda x: -x, stats.gamma(0.001, scale=1000), VAGUE),
    "vague torch gamma": (lambda x: -x, D.Gamma(0.001, 0.001), VAGUE),
    "vague SciPy inverse gamma": (lambda x: -1 / x, stats.invgamma(0.001, scale=0.001), VAGUE),
    "vague torch inverse gamma": (lambda x: -1 / x, D.InverseGamma(0.001, 0.001), VAGUE),
    "SciPy beta at both ends": (lambda p: 5 * p.log(), stats.beta(0.01, 0.01), EDGES),
    "torch beta at both ends": (lambda p: 5 * p.log(), D.Beta(0.01, 0.01), EDGES),
    "a density that repeats": (torch.cos, stats.vonmises(0.5), math.log(np.i0(1.5) / np.i0(0.5))),
    "-1e30 for impossible": (
        lambda x: problem_b(x).where(x > 0, -1e30),
        D.Normal(0.0, 1.0),
        -1.78962,
    ),
    "-1e300 too": (lambda x: problem_b(x).where(x > 0, -1e300), stats.norm(), -1.78962),
    "sorted under an unsorted prior": (
        sorted_only,
        standard(6),
        -3 * math.log(4 * math.pi) - math.log(720),
    ),
    "SciPy's Normal": (problem_b, stats.Normal(mu=0, sigma=1), LOG_Z_B),
    "make_distribution": (lambda x: -x, stats.make_distribution(stats.gamma)(a=2), -math.log(4)),
    "SciPy's Mixture": (problem_b, stats.Mixture([stats.Normal(), stats.Normal(mu=2)]), LOG_Z_B),
    "mass beyond the prior's draws": (as_likelihood(wide_skirt, standard(1)), standard(1), 0),
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_and_reliable(name):
    *model, log_z = RIGHT[name]
    result = tm.evidence(*model, seed=0)
    assert_right(result, log_z, 0.01)
    assert result.reliable


FLAGGED = {
    "float32": (tm.BlackBox(lambda x: np.float32(stats.norm.logpdf(x, 1) - 1e8)), stats.norm()),
    "Build it from float64": (
        tm.BlackBox(lambda x: stats.norm.logpdf(x, 2459123.37, 0.01), vectorized=True),
        D.Normal(2459123.37, 0.02),
    ),
    "cannot tell values of 'x' apart": (
        lambda u: normal(torch.special.ndtri(u), 9, -2),
        D.Uniform(double(0), 1),
    ),
    "cannot tell values of 'rate' apart": (
        lambda p: -0.0005 * p["rate"].log(),
        {"rate": stats.gamma(0.001)},
    ),
}


@pytest.mark.parametrize("words", FLAGGED)
def test_flagged_with_the_cause(words):
    result = tm.evidence(*FLAGGED[words], max_calls=20_000, seed=0)
    assert not result.reliable
    assert warns_of(result, words)


class Doubled(D.Laplace):
    def log_prob(self, value):
        return super().log_prob(value) + math.log(2)


class Shifted(D.Laplace):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) + 1


class DoubledPair(D.LowRankMultivariateNormal):
    def log_prob(self, value):
        return super().log_prob(value) + math.log(2)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (Doubled(0.0, 1.0), "does not integrate to 1"),
        (Shifted(0.0, 1.0), "not that of its draws"),
        (DoubledPair(torch.zeros(2), torch.ones(2, 1), torch.ones(2)), "does not integrate to 1"),
        (D.Normal(1.0, 0.0, validate_args=False), "no width"),
        (D.Uniform(double([0, 1]), 1, validate_args=False), "no width"),
        (stats.uniform(1, 0), "no width"),
    ],
)
def test_unsound_priors_are_refused(prior, words):
    with pytest.raises(ValueError, match=f"'a'.*{words}"):
        tm.evidence(lambda p: p["a"], {"a": prior})


@pytest.mark.parametrize("law", [stats.gamma(3, scale=2), stats.t(2, 1e3), stats.beta(0.01, 0.01)])
def test_scipy_priors_have_the_right_gradients(law):
    space, u = read_prior(law), double([[-0.01], [0.015]]).requires_grad_()
    assert torch.autograd.gradcheck(space.decode, u, rtol=1e-4)


@pytest.mark.slow
def test_a_quick_part_of_the_sweep_of_priors(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import sweep_priors

    quick = (
        "scipy chi(",
        "loguniform",
        "scipy pareto",
        "triang",
        "torch G",
        "torch K",
        "torch W",
        "torch St",
    )
    with warnings.catch_warnings(action="ignore"):
        cases = [case for case in sweep_priors.cases() if any(word in case[0] for word in quick)]
    verdicts = {name: sweep_priors.verdict(*case) for name, *case in cases}
    assert len(verdicts) > 10
    assert {
        name: found for name, found in verdicts.items() if found not in ("right", "refused")
    } == {}


@pytest.mark.parametrize("form", ["torch", "one point", "vectorized"])
def test_an_error_keeps_its_type_and_names_the_point(form):
    def solver(x):
        if (x > 2.5).any():
            raise ZeroDivisionError("stiff")
        return -x * x

    function = solver if form == "torch" else tm.BlackBox(solver, form == "vectorized")
    with pytest.raises(ZeroDivisionError, match="stiff") as caught:
        tm.evidence(function, stats.norm(), seed=0)
    assert float(caught.value.__notes__[-1].rpartition("x = ")[2]) > 2.5


@pytest.mark.parametrize(
    "one_point",
    [lambda x: -x.square().sum() / 2, lambda x: -x @ x / 2, lambda x: -(x[0] ** 2 + x[1] ** 2) / 2],
)
def test_a_likelihood_of_one_point_is_shown_the_fix(one_point):
    with pytest.raises((ValueError, TypeError), match=r"torch\.vmap"):
        tm.evidence(one_point, standard(2), seed=0)
    assert_right(tm.evidence(torch.vmap(one_point), standard(2), seed=0), -math.log(2), 0.01)


def noisy(datum):
    return lambda x: normal(x, datum, 0) + 0.5 * torch.randn_like(x) - 0.125


@pytest.mark.parametrize(
    ("first", "then"),
    [
        (noisy(1), noisy(3)),
        (noisy(1), noisy(1.5)),
        (problem_b, lambda x: problem_b(x) + 3 * (x < -0.5)),
    ],
)
def test_a_checkpoint_of_another_model_is_refused(first, then, tmp_path):
    options = {"prior": stats.norm(), "tolerance": 0.03, "checkpoint": tmp_path / "run.pt"}
    result = tm.evidence(first, **options, seed=0)
    assert_right(result, LOG_Z_B, 0.03)
    assert tm.evidence(first, **options).log_z == result.log_z
    with pytest.raises(ValueError, match="log_likelihood changed"):
        tm.evidence(then, **options)


def test_evidence_and_its_checkpoint_on_the_chosen_device(device, tmp_path):
    prior = D.Normal(double([0, 0], device), 1)
    options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    for tolerance in (0.01, 0.004):
        result = tm.evidence(lambda x: problem_b(x).sum(1), prior, tolerance, **options)
        assert_right(result, 2 * LOG_Z_B, tolerance)
        assert result.samples.device.type == result.modes[0].location.device.type == device.type

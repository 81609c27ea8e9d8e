import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_identical, assert_right, double, warns_of
from torchmis.problems import bayesian
from torchmis.problems.bayesian import normal_log_density as normal

INF, LOG_Z_B = math.inf, -1.515512
SQUARE, SCALES = D.Uniform(torch.zeros(2), 1), double([1e-9, 1e9])


def zeros(size):
    return torch.zeros(size, dtype=torch.float64)


def problem_b(x):
    return normal(x, 1, 0)


def log_beta(a, b):
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def two_normals(x, first, second):
    return torch.logaddexp(normal(x, *first).sum(1), normal(x, *second).sum(1))


HARD = {
    "sliver": (lambda x: (x[:, 0] < 0.001).log(), SQUARE, -6.907755),
    "half": (lambda x: (x[:, 0] > 0).log(), D.Normal(torch.zeros(2), 1), -0.693147),
    "plateau": (lambda x: math.log(10) * (x.norm(dim=1) < 1), D.Uniform(zeros(2) - 3, 3), 0.579641),
    "flat": (lambda x: torch.zeros(len(x)), SQUARE, 0),
    "scales": (lambda x: normal(x, SCALES, SCALES.log()).sum(1), D.Normal(0, SCALES), 2 * LOG_Z_B),
    "scalar": (problem_b, D.Normal(0.0, 1.0), LOG_Z_B),
    "length one": (problem_b, D.Normal(torch.zeros(1), 1), LOG_Z_B),
    "nested bounds": (
        lambda p: p["b"].log(),
        {"a": D.Uniform(0.0, 1.0), "b": lambda p: D.Uniform(p["a"], 1)},
        -0.287682,
    ),
    "simplex": (
        lambda p: p.log() @ torch.tensor([5.0, 3, 2]),
        D.Dirichlet(torch.ones(3)),
        -12.021669,
    ),
    "binomial": (
        lambda p: D.Binomial(10, p).log_prob(torch.tensor(2.0)),
        D.Uniform(0.0, 1.0),
        -2.397895,
    ),
    "no constant": (lambda p: 2 * p.log() + 8 * (-p).log1p(), D.Uniform(0.0, 1.0), -6.204558),
    "narrow": (
        lambda x: normal(x, 0, -16).sum(1),
        D.Normal(zeros(2), 100),
        -math.log(2e4 * math.pi),
    ),
    "ridge": (
        lambda x: normal(x.sum(1), 0, -12),
        D.Normal(zeros(2), 1),
        -math.log(4 * math.pi) / 2,
    ),
    "ridge in a box": (lambda x: normal(x.sum(1), 0.7, -9), D.Uniform(zeros(2), 1), math.log(0.7)),
    "corner": (lambda x: -1000 * x.sum(1), SQUARE, -2 * math.log(1000)),
    "cut mode": (lambda x: 50 * x.cos(), D.Uniform(0.0, 2 * math.pi), math.log(np.i0(50))),
    "heavy prior": (
        lambda x: normal(x, 1000, 0),
        D.Cauchy(double(0), 1),
        stats.cauchy.logpdf(1000),
    ),
    "beyond the prior": (
        lambda x: normal(x, 20, 0),
        D.Normal(0.0, 1.0),
        stats.norm.logpdf(20, 0, 2**0.5),
    ),
    "steps": (
        lambda x: -(5 * x).floor().sum(1),
        SQUARE,
        2 * math.log(np.exp(-np.arange(5)).mean()),
    ),
    "spike": (
        lambda x: two_normals(x, (0, math.log(0.1)), (0, math.log(0.01))),
        D.Uniform(zeros(8) - 0.5, 0.5),
        math.log(2),
    ),
    "two modes in 20 dimensions": (
        lambda x: two_normals(x, (1, -1), (-1, -1)),
        D.Normal(zeros(20), 2),
        math.log(2) + 20 * stats.norm.logpdf(1, 0, (4 + math.exp(-2)) ** 0.5),
    ),
    "edges": (lambda p: 10 * p.log(), D.Beta(0.1, 0.1), log_beta(10.1, 0.1) - log_beta(0.1, 0.1)),
    "vague gamma": (
        lambda t: 5 * t.log() - 3 * t,
        D.Gamma(0.001, 0.001),
        math.lgamma(5.001) - math.lgamma(0.001) + 0.001 * math.log(0.001) - 5.001 * math.log(3.001),
    ),
    "correlation": (lambda x: 2 * x.logdet(), D.LKJCholesky(3, double(1)), math.log(3 / 8)),
    "covariance": (torch.logdet, D.Wishart(double(5), torch.eye(2).double()), math.log(20)),
    "half normal": (torch.log, D.HalfNormal(1.0), math.log(2 / math.pi) / 2),
    "log normal": (torch.log, D.LogNormal(0.0, 1.0), 0.5),
    "angle": (torch.cos, D.VonMises(0.0, 1.0), math.log(np.i0(2) / np.i0(1))),
    "scipy": (
        lambda p: 5 * p["a"].log() - 3 * p["a"] + problem_b(p["b"]),
        {"a": stats.gamma(2), "b": stats.norm(), "c": stats.t(2), "d": stats.beta(2, 3)},
        math.lgamma(7) - 7 * math.log(4) + LOG_Z_B,
    ),
    "float64 data": (lambda x: problem_b(x @ double([1])), D.Normal(torch.zeros(1), 1), LOG_Z_B),
    "black box": (
        tm.BlackBox(lambda p: stats.norm.logpdf(1, p["x"]), vectorized=True),
        {"x": D.Normal(0.0, 1.0)},
        LOG_Z_B,
    ),
    "eight schools": bayesian.eight_schools(),
    "centred schools": bayesian.eight_schools(centred=True),
    "egg box": bayesian.egg_box(),
    "neal": bayesian.neal_mixture(),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs(name):
    log_likelihood, prior, log_z = HARD[name]
    result = tm.evidence(log_likelihood, prior, seed=0)
    assert_right(result, log_z, 0.01)
    assert result.reliable


@pytest.mark.parametrize(
    ("name", "arguments", "most_calls"),
    [
        ("radiata", (1,), 3500),
        ("radiata", (2,), 3500),
        ("pima", (1,), 4000),
        pytest.param("galaxy", (), INF, marks=pytest.mark.slow),
        pytest.param("sonar", (), INF, marks=pytest.mark.slow),
    ],
)
def test_real_data(data_models, name, arguments, most_calls):
    log_likelihood, prior, log_z = getattr(data_models, name)(*arguments)
    result = tm.evidence(log_likelihood, prior, seed=0)
    assert_right(result, log_z, 0.01)
    assert result.reliable
    assert result.num_calls <= most_calls


@pytest.mark.parametrize("model", [1, 2])
def test_pima_from_a_pool_of_draws(data_models, model):
    from benchmarks.pima_pool import pima_evidence

    assert pima_evidence(model).log_z == pytest.approx(data_models.pima(model).log_z, abs=0.02)


@pytest.mark.slow
def test_many_skewed_dimensions_use_moves(monkeypatch):
    """Poisson counts of 0, whose log-rates are rotated so that no product can serve."""
    monkeypatch.setattr("torchmis.bayes.routes.find_structure", lambda *_: None)
    turn, grid = torch.linalg.qr(torch.randn(210, 210).double()).Q, np.linspace(-12, 8, 4001)
    log_z = 210 * math.log((stats.norm.pdf(grid) * np.exp(-np.exp(2 * grid))).sum() * 0.005)
    result = tm.evidence(
        lambda x: -(2 * x @ turn).exp().sum(1), D.Normal(zeros(210), 1), tolerance=0.1, seed=0
    )
    assert_right(result, log_z, 0.1)
    assert result.estimator == "BennettRatio"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_funnel_is_right_or_flagged(seed):
    result = tm.evidence(*bayesian.funnel()[:2], seed=seed)
    assert not result.reliable or abs(result.log_z) < 4 * result.std_error


@pytest.mark.slow
def test_error_bars_cover_the_truth():
    *model, log_z = bayesian.gaussian(2, 0.5)
    results = [tm.evidence(*model, seed=seed) for seed in range(40)]
    # Honest bars fail this once in 1,400 tries.
    assert sum(abs(result.log_z - log_z) < 2 * result.std_error for result in results) >= 33


def test_samples_come_in_the_users_own_form():
    seen = set()

    def log_likelihood(p):
        seen.update((name, value.dtype, value.shape[1:]) for name, value in p.items())
        return 3 * p["rate"].log() - p["rate"]

    prior = {"rate": D.Gamma(2.0, 1.0), "shares": D.Dirichlet(torch.ones(3))}
    result = tm.evidence(log_likelihood, prior, seed=0)
    assert seen == {("rate", torch.float32, ()), ("shares", torch.float32, (3,))}
    assert result.expectation(lambda p: p["rate"]).item() == pytest.approx(2.5, abs=0.08)
    torch.testing.assert_close(result.resample(5)["shares"].sum(1), torch.ones(5))


def test_no_tensor_is_made_off_the_priors_device():
    *model, _ = bayesian.eight_schools(centred=True)
    expected = tm.evidence(*model, 0.05, seed=0)
    with torch.device("meta"):
        assert_identical(tm.evidence(*model, 0.05, seed=0), expected)


def test_a_solver_that_fails():
    def solver(x):
        return problem_b(x) + 0 * x.sqrt()

    with pytest.raises(ValueError, match="NaN at x = -"):
        tm.evidence(solver, D.Normal(0.0, 1.0), seed=0)
    assert_right(tm.evidence(solver, D.Normal(0.0, 1.0), seed=0, nan="zero"), -1.789620, 0.01)


@pytest.mark.parametrize(("max_calls", "reliable"), [(100, False), (300, False), (30_000, True)])
def test_max_calls_is_kept_and_reported(max_calls, reliable):
    (log_likelihood, prior, _), points = bayesian.gaussian(5, 0.03), []
    result = tm.evidence(
        lambda x: points.append(len(x)) or log_likelihood(x), prior, 1e-4, max_calls, 0
    )
    assert sum(points) == result.num_calls <= max_calls
    assert warns_of(result, "max_calls")
    assert result.reliable == reliable


def test_a_likelihood_that_is_zero_everywhere():
    result = tm.evidence(lambda x: x[:, 0] - INF, SQUARE, max_calls=20_000, seed=0)
    assert result.log_z == -INF
    assert not result.reliable


def test_a_posterior_that_float32_cannot_resolve():
    result = tm.evidence(lambda x: normal(x.double(), 1, -18), D.Normal(0.0, 1.0), 0.05, 10**5, 0)
    assert not result.reliable


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"k": D.Multinomial(3, torch.ones(2))}, "'k'.* Multinomial, whose discrete entries"),
        ({"k": stats.binom}, "'k'.* must be frozen"),
        (D.Uniform(-INF, INF), "improper"),
        (D.Normal(0.0, INF), "improper"),
        ({"a": D.Normal(0.0, 1.0), "b": lambda p: D.Normal(p["c"], 1)}, "'b'.* uses 'c'"),
        ({"a": D.Normal(0.0, 1.0), "b": lambda p: D.Normal(0, p["a"])}, "'b'.* not a valid"),
        (D.Normal(torch.zeros(10**6), 1), "the limit is 200,000"),
        ({"a": stats.norm}, "frozen"),
        ({}, "empty"),
    ],
)
def test_bad_priors_are_refused_by_name(prior, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tm.evidence(problem_b, prior)


def test_bayes_factor():
    wide, narrow = (tm.evidence(problem_b, D.Normal(0.0, s), seed=int(s)) for s in (3.0, 1.0))
    factor = tm.bayes_factor(wide, narrow)
    exact = stats.norm.logpdf(1, 0, 10**0.5) - LOG_Z_B
    assert factor.std_error == pytest.approx(math.hypot(wide.std_error, narrow.std_error))
    assert abs(factor.log_value - exact) < 4 * factor.std_error

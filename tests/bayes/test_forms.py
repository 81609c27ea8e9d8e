"""Users' forms of priors, likelihoods and draws, and the tables they get."""

import math
from concurrent.futures import ThreadPoolExecutor

import emcee
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_right, double
from torchmis.problems.bayesian import normal_log_density as normal

LOG_Z_B, COUNTS = -1.515512, np.arange(200)
KDE = stats.gaussian_kde(np.random.default_rng(0).normal(size=(2, 60)))


def summed(pmf):
    return math.log(pmf @ stats.norm.pdf(COUNTS, 4))


def in_place(u):
    u[:] = special.ndtri(u)


RIGHT = {
    "cube": (lambda x: stats.norm.logpdf(x, 1).sum(), tm.UnitCube(special.ndtri, 2), 2 * LOG_Z_B),
    "cube in place": (tm.BlackBox(lambda x: -x @ x / 2), tm.UnitCube(in_place, 2), -math.log(2)),
    "cube for torch": (
        lambda x: normal(x, 1, 0).sum(1),
        tm.UnitCube(special.ndtri, 2),
        2 * LOG_Z_B,
    ),
    "sorted cube": (lambda x: np.log(x[:, 0]), tm.UnitCube(np.sort, 3, True), -math.log(4)),
    "list": (lambda x: normal(x, 1, 0).sum(1), [D.Normal(0.0, 1.0), stats.norm()], 2 * LOG_Z_B),
    "constants": (
        lambda p: normal(p["x"], p["data"][:, 1], 0) + p["n"],
        {"s": 1.0, "x": lambda p: D.Normal(0, p["s"]), "data": np.array([0.0, 1]), "n": 2},
        LOG_Z_B + 2,
    ),
    "Poisson": (lambda k: normal(k, 4, 0), D.Poisson(3.0), summed(stats.poisson(3).pmf(COUNTS))),
    "SciPy's": (
        lambda k: normal(k.double(), 4, 0),
        stats.geom(0.2),
        summed(stats.geom(0.2).pmf(COUNTS)),
    ),
    "an index": (
        lambda p: normal(p["x"], 1, 0) + double([0, 1])[p["k"]],
        {"k": D.Categorical(double([0.7, 0.3])), "x": lambda p: D.Normal(2.0 * p["k"], 1)},
        LOG_Z_B + math.log(0.7 + 0.3 * math.e),
    ),
    "a count given its rate": (
        lambda p: normal(p["k"], 4, 0),
        {"rate": D.Gamma(double(2), 1), "k": lambda p: D.Poisson(p["rate"])},
        summed(stats.nbinom(2, 0.5).pmf(COUNTS)),
    ),
    "switches": (
        lambda k: k.sum(1),
        D.Bernoulli(double([0.5] * 3)),
        3 * math.log((1 + math.e) / 2),
    ),
    "multivariate_t": (
        lambda x: normal(x[:, 1], 1, -5),
        stats.multivariate_t([0, 0], [[2, 1], [1, 1]], 3),
        stats.t(3).logpdf(1),
    ),
    "gaussian_kde": (
        lambda x: normal(x, 1, 0).sum(1),
        KDE,
        math.log(KDE.integrate_gaussian([1, 1], np.eye(2))),
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_forms_of_prior(name):
    *model, log_z = RIGHT[name]
    result = tm.evidence(*model, 0.02, seed=0)
    assert_right(result, log_z, 0.02)
    assert result.reliable


def test_a_cubes_samples_and_modes_are_the_parameters():
    result = tm.evidence(
        lambda x: -((x[0] - 30) ** 2) / 2, tm.UnitCube(lambda u: 100 * u, 1), seed=0
    )
    assert result.modes[0].location.item() == pytest.approx(30, abs=0.2)
    expected = {"mean": 30, "sd": 1, "5%": 28.355, "50%": 30, "95%": 31.645}
    assert result.summary()["x[0]"] == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_numpy_gradient_is_used_and_a_wrong_one_refused(vectorized):
    def run(factor):
        box = tm.BlackBox(
            lambda p: stats.norm.logpdf(p["a"], 1).sum(-1),
            vectorized,
            gradient=lambda p: {"a": factor * (1 - p["a"])},
        )
        return tm.evidence(box, {"a": stats.norm(np.zeros(100)), "unused": stats.norm()}, seed=0)

    assert_right(result := run(1), 100 * LOG_Z_B, 0.01)
    assert result.num_calls < 6000
    with pytest.raises(ValueError, match=r"gradient .* disagrees with differences"):
        run(2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_blobs_belong_to_the_samples_and_cost_no_calls(vectorized, tmp_path):
    def likelihood(x):
        return -(x**2) / 2, {"square": x**2}

    with ThreadPoolExecutor(2) as pool:
        box = tm.BlackBox(likelihood, vectorized, pool, blobs=True, costly=False)
        tm.evidence(box, stats.norm(), seed=0).save(tmp_path / "result.pt")
    result = tm.Result.load(tmp_path / "result.pt")
    torch.testing.assert_close(result.blobs["square"], result.samples**2)
    plain = tm.evidence(tm.BlackBox(lambda x: likelihood(x)[0], vectorized), stats.norm(), seed=0)
    assert plain.num_calls <= result.num_calls < 1.01 * plain.num_calls


def test_compare_ranks_models_and_keeps_names_as_text():
    results = {
        "<i>wide": tm.evidence(lambda x: normal(x, 1, 0), stats.norm(0, 3), max_calls=100, seed=0),
        "narrow": tm.evidence(lambda x: normal(x, 1, 0), stats.norm(), seed=0),
    }
    table = tm.compare(results)
    odds = math.exp(results["narrow"].log_z - results["<i>wide"].log_z)
    assert list(table) == ["narrow", "<i>wide"]
    assert table["narrow"]["probability"] == pytest.approx(odds / (1 + odds))
    assert "<i>wide is NOT RELIABLE" in str(table)
    assert "<i>" not in table._repr_html_()


def stan_target(p):
    return -(p["mu"] ** 2 + (p["theta"] - double([[0, 1], [2, 3]])).square().sum((1, 2))) / 2


@pytest.mark.parametrize("form", ["frame", "file", "files"])
def test_draws_from_stan(form, tmp_path):
    columns = {"lp__": 0, "mu": 0, "theta.1.1": 0, "theta.2.1": 2, "theta.1.2": 1, "theta.2.2": 3}
    frame = pd.DataFrame(
        torch.randn(1000, 6).numpy() + list(columns.values()), columns=list(columns)
    )
    header, rows = frame.to_csv(index=False, float_format="%.6g").split("\n", 1)
    path = tmp_path / "output.csv"
    path.write_text(
        f"# model = m\n{header}\n{'99,' * 5}99\n# Adaptation terminated\n{rows}# Time\n"
    )
    result = tm.evidence_from_draws(
        stan_target, {"frame": frame, "file": path, "files": [str(path)] * 2}[form], seed=0
    )
    assert_right(result, 2.5 * math.log(2 * math.pi), 0.01)
    assert result.reliable


def test_draws_from_emcee():
    sampler = emcee.EnsembleSampler(16, 2, lambda x: -(x**2).sum(1) / 2, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(torch.randn(16, 2).numpy() + 20, 400)
    for source in (sampler, sampler.backend):
        result = tm.evidence_from_draws(lambda x: -x.square().sum(1) / 2, source, seed=0)
        assert_right(result, math.log(2 * math.pi), 0.01)


def test_a_poisson_prior_may_have_any_rate():
    prior = torch.distributions.Poisson(torch.tensor(1e7, dtype=torch.float64))
    result = tm.evidence(lambda count: -((count - 1e7) ** 2) / 2e7, prior, seed=0)
    assert_right(result, -math.log(2) / 2, 0.01)


def test_a_summary_of_float32_samples():
    result = tm.evidence(
        lambda x: -((x - 1) ** 2) / 2, torch.distributions.Normal(0.0, 1.0), seed=0
    )
    assert result.summary()["x"]["sd"] == pytest.approx(0.5**0.5, abs=0.05)

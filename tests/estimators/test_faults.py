"""Pools that mislead, and what the library assumes of torch, NumPy and ArviZ."""

import math
import os
import subprocess
import sys

import arviz
import numpy as np
import pytest
import torch
from torch import distributions as D

import torchmis as tm
from tests.support import ROOT, assert_right, double, warns_of
from torchmis.proposals.batched import placement
from torchmis.proposals.parameters import tensors_of, unvalidated

UNIT = D.Normal(double(0), 1)


def two_far_modes(x):
    return D.Normal(double([-10, 10]), 1).log_prob(x[:, None]).logsumexp(1) - math.log(2)


@pytest.mark.parametrize("rare", [0.002, 1e-8])
@pytest.mark.parametrize(
    "estimator", [None, tm.PowerHeuristic(), tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(2, 1.0))]
)
def test_a_rare_label_that_holds_half_the_mass(estimator, rare):
    pool = tm.Mixture(D.Categorical(double([1 - rare, rare])), D.Normal(double([-10, 10]), 1.2))
    result = tm.estimate(two_far_modes, pool, estimator, replicates=200, seed=0)
    assert not result.reliable
    assert warns_of(result, "seldom drawn")
    cured = tm.estimate(two_far_modes, pool, tm.BalanceHeuristic([250, 250]), seed=0)
    assert_right(cured, 0, 0.01)
    assert cured.reliable


@pytest.mark.parametrize("form", [lambda pool: pool, tm.Mixture.joint])
def test_uneven_labels_in_the_general_framework(form):
    edges = torch.arange(100).double()
    pool = tm.Mixture(D.Categorical(double([1, 0.02] * 50)), D.Uniform(edges, edges + 1))
    result = tm.estimate(lambda x: 0 * x - math.log(100), form(pool), tm.GF2(), seed=0)
    assert not result.reliable
    assert warns_of(result, "RaoBlackwell's Z differs")


@pytest.mark.parametrize(("scale", "most_wrong", "fewest_reliable"), [(0.5, 10, 0), (1.5, 14, 100)])
def test_infinite_variance_is_flagged_and_finite_is_not(scale, most_wrong, fewest_reliable):
    """Honest error bars miss five times in 100, and 14 times once in 2,000 tries."""
    runs = [
        tm.estimate(UNIT.log_prob, D.Normal(double(0), scale), seed=seed) for seed in range(100)
    ]
    assert sum(run.reliable and abs(run.log_z) > 2 * run.std_error for run in runs) <= most_wrong
    assert sum(run.reliable for run in runs) >= fewest_reliable


def test_torch_and_numpy_get_independent_streams_and_keep_their_states():
    def sample(size):
        # One number of NumPy's takes two words of the generator, and one of these takes one.
        words.append((torch.rand(2 * size)[::2], np.random.randint(2**32, size=2 * size)[::2]))
        return torch.from_numpy(np.random.normal(size=size)), torch.zeros(size, dtype=torch.long)

    words, before = [], np.random.get_state()[1:3]
    tm.estimate(
        UNIT.log_prob, tm.JointProposal(sample, lambda x, _: UNIT.log_prob(x), 1), tm.GF1(), seed=0
    )
    assert np.array_equal(np.random.get_state()[1], before[0])
    assert np.random.get_state()[2] == before[1]
    ours, theirs = words[-1]
    assert abs(np.corrcoef(ours, theirs % 2**24)[0, 1]) < 4 / math.sqrt(len(ours))


def test_the_joint_form_of_a_discrete_pool_is_discrete():
    pool = tm.Mixture(D.Categorical(double([1, 1])), D.Poisson(double([2, 5]))).joint()
    target = D.Poisson(double(3), validate_args=False)
    estimator = tm.ModifiedAIS(tm.RaoBlackwell(), 3, move=tm.RandomWalk(2, 1.5))
    result = tm.estimate(
        lambda x: target.log_prob(x).where(x >= 0, -math.inf), pool, estimator, seed=0
    )
    assert_right(result, 0, 0.01)
    assert result.reliable
    assert (result.samples % 1 == 0).all()


def test_beta_binomial_labels_are_right_up_to_their_limit():
    size = 10**13
    z = (tm.BetaBinomialLabels(size, 0.5, math.inf).sample((40_000,)) - size // 2).double() / (
        size / 4
    ) ** 0.5
    assert abs(z.var() - 1) < 4 * math.sqrt(2 / len(z))
    with pytest.raises(ValueError, match=r"at most 10\*\*13"):
        tm.BetaBinomialLabels(10**14, 0.5, 2)


def test_a_scalar_on_the_cpu_follows_its_distribution():
    base = D.Normal(torch.zeros(3, device="meta"), 1, validate_args=False)
    law = D.TransformedDistribution(
        base, D.AffineTransform(torch.tensor(1.0), 2), validate_args=False
    )
    assert placement(law, "proposal")[1].type == "meta"
    assert {tensor.device.type for tensor, _ in tensors_of(unvalidated(law))} == {"meta"}


def test_mps_is_refused_by_name():
    with torch._subclasses.FakeTensorMode():
        law = D.Normal(
            torch.empty(2, device="mps"), torch.empty(2, device="mps"), validate_args=False
        )
    with pytest.raises(ValueError, match="MPS, which has no float64"):
        placement(law, "prior")


def test_arviz_sees_the_true_sample_size_and_can_extract():
    result = tm.estimate(UNIT.log_prob, D.Normal(double(0), 10), None, 100, 10, 0)
    data, ess = result.to_arviz(), 1 / result.log_weights.softmax(0).square().sum()
    assert ess / 3 < float(arviz.ess(data)["x"]) < 2 * ess
    assert arviz.extract(data, var_names="x").size == 4000


def test_a_parameter_may_have_the_name_of_one_of_arvizs_dimensions():
    result = tm.evidence(lambda p: -(p["draw"] ** 2), {"draw": UNIT}, 0.1, seed=0)
    assert arviz.extract(result.to_arviz(), var_names="draw_").size == 4000


@pytest.mark.slow
def test_the_command_line_under_an_ascii_locale(tmp_path):
    config = ROOT / "configs" / "running_example.yaml"
    command = [
        sys.executable,
        "-m",
        "torchmis",
        "estimate",
        "--config",
        config,
        "--out",
        tmp_path / "run",
    ]
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert (
        b" +/- " in subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )

import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Categorical, Independent, MultivariateNormal, Normal

import torchmis as tm
from tests.support import assert_identical, double, skewed, small_pool
from torchmis.ops.counting import count_labels

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**40)
WEIGHTINGS = [
    tm.BalanceHeuristic(),
    tm.RaoBlackwell(),
    tm.PowerHeuristic(),
    tm.GF2(),
    tm.Combined(),
]
ANNEALED = [tm.AnnealedSMC(schedule=3, move=tm.RandomWalk(2)), tm.StandardAIS(schedule=2)]


@quick
@given(st.floats(-1e7, 1e7), st.sampled_from(WEIGHTINGS + ANNEALED), seeds)
def test_a_constant_shifts_log_z(constant, estimator, seed):
    targets = (skewed, lambda x: skewed(x) + constant)
    plain, shifted = (tm.estimate(f, small_pool(), estimator, 30, 8, seed) for f in targets)
    assert shifted.log_z - constant == pytest.approx(plain.log_z, abs=1e-6)
    assert shifted.std_error == pytest.approx(plain.std_error, rel=1e-4)


@quick
@given(st.floats(-1e3, 1e3), st.floats(-6, 6), st.sampled_from(WEIGHTINGS + ANNEALED), seeds)
def test_an_affine_change_of_variables_changes_nothing(offset, log_scale, estimator, seed):
    pool, scale = small_pool(), math.exp(log_scale)
    moved = Normal(offset + scale * pool.components.loc, scale * pool.components.scale)
    problems = [
        (skewed, pool),
        (lambda y: skewed((y - offset) / scale) - log_scale, tm.Mixture(pool.labels, moved)),
    ]
    plain, changed = (tm.estimate(*problem, estimator, 30, 8, seed) for problem in problems)
    assert changed.log_z == pytest.approx(plain.log_z, abs=1e-6)


@quick
@given(st.integers(2, 30), st.integers(1, 5), st.floats(-5, 5), seeds)
def test_tuned_and_general_densities_agree(size, dim, log_spread, seed):
    torch.manual_seed(seed)
    means = math.exp(log_spread) * torch.randn(size, dim).double()
    scales, labels = torch.randn(size, dim).double().exp(), Categorical(torch.rand(size).double())
    tuned = tm.Mixture(labels, Independent(Normal(means, scales), 1))
    general = tm.Mixture(labels, MultivariateNormal(means, scale_tril=scales.diag_embed()))
    x = tuned.sample((20,)) * double([1, 10]).repeat(10)[:, None]
    torch.testing.assert_close(tuned.log_prob(x), general.log_prob(x), rtol=1e-9, atol=1e-9)


@quick
@given(st.integers(1, 20), st.integers(1, 9), st.sampled_from(WEIGHTINGS + ANNEALED), seeds)
def test_save_and_load_round_trip(tmp_path_factory, samples, replicates, estimator, seed):
    result = tm.estimate(skewed, small_pool(), estimator, samples, replicates, seed)
    path = tmp_path_factory.mktemp("results") / "result.pt"
    result.save(path)
    assert_identical(tm.Result.load(path), result)


@quick
@given(st.sampled_from([2, 300, 2**31, 10**13, 2**62]), st.integers(1, 70), seeds)
def test_labels_are_counted_as_a_plain_loop_would(size, samples, seed):
    torch.manual_seed(seed)
    labels = torch.randint(size, (samples, 3)).T
    distinct, counts, slots = count_labels(labels)
    assert torch.equal(distinct.gather(1, slots), labels)
    for row, own, times in zip(labels.tolist(), distinct.tolist(), counts.tolist(), strict=True):
        assert {label: n for label, n in zip(own, times, strict=True) if n} == Counter(row)

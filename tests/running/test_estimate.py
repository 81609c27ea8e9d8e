import math
import multiprocessing

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmis as tm
from tests.support import (
    assert_identical,
    assert_right,
    double,
    python,
    skewed,
    small_pool,
    warns_of,
)
from torchmis.problems.running_example import log_target

PLANE = Normal(double([0, 0]), 1.5)


def test_seeds_fix_the_result_and_spare_the_global_state():
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = tm.estimate(skewed, small_pool(), seed=3)
    assert torch.equal(torch.get_rng_state(), state)
    assert (np.random.get_state()[1] == numpy_state).all()
    assert_identical(tm.estimate(skewed, small_pool(), seed=3), first)
    drawn = tm.estimate(skewed, small_pool())
    assert drawn.log_z != first.log_z
    assert_identical(tm.estimate(skewed, small_pool(), seed=drawn.seed), drawn)
    assert len(set(first.replicate_log_z.tolist())) == 32


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: x, r"\[10, 2\]"),
        (lambda x: x.sum(), r"\[\]"),
        (lambda x: x @ x.mT, r"\[10, 10\]"),
    ],
)
def test_wrong_shapes_name_both(function, shape):
    with pytest.raises(ValueError, match=rf"\[10\].*{shape}"):
        tm.estimate(function, PLANE, None, 10, 1)


def test_a_column_of_values_or_work_in_place_does_no_harm():
    expected = tm.estimate(log_target, PLANE, seed=0)
    assert_identical(tm.estimate(lambda x: log_target(x)[:, None], PLANE, seed=0), expected)
    assert_identical(tm.estimate(lambda x: log_target(x.neg_()), PLANE, seed=0), expected)


@pytest.mark.parametrize("estimator", [None, tm.ModifiedAIS(schedule=3)])
@pytest.mark.parametrize(("value", "words"), [(math.nan, "NaN"), (math.inf, r"\+inf")])
def test_bad_values_show_a_point(estimator, value, words):
    with pytest.raises(ValueError, match=rf"{words} at x = \[-"):
        tm.estimate(lambda x: torch.where(x[:, 0] < -2, value, 0), PLANE, estimator, seed=0)


def test_nan_can_count_as_zero():
    result = tm.estimate(lambda x: log_target(x) + 0 * x[:, 0].sqrt(), PLANE, seed=0, nan="zero")
    assert_right(result, math.log(0.5), 0.02)
    assert result.num_nan == pytest.approx(8000, abs=4 * math.sqrt(4000))
    assert warns_of(result, f"{result.num_nan} of {result.num_calls}")


@pytest.mark.parametrize(
    "arguments",
    [
        {"num_samples": 0},
        {"num_samples": 2.5},
        {"replicates": -1},
        {"num_samples": 10**13},
        {"replicates": 10**13},
        {"memory_budget": 2**20, "num_samples": 10**6},
        {"nan": "skip"},
        {"seed": 0.5},
        {"estimator": tm.BalanceHeuristic},
        {"checkpoint": 3},
    ],
    ids=str,
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        tm.estimate(log_target, PLANE, **arguments)


def one_point(x):
    return -np.sum(x**2) / 2 - math.log(2 * math.pi)


@pytest.mark.parametrize(
    "function",
    [
        one_point,
        stats.multivariate_normal([0, 0]).logpdf,
        lambda x: -math.hypot(*x),
        lambda x: x[0] * x[1],
    ],
)
def test_numpy_and_one_point_functions_are_shown_the_fix(function):
    with pytest.raises((TypeError, ValueError), match=r"tm\.BlackBox"):
        tm.estimate(function, PLANE)


def test_the_users_own_errors_pass_unchanged():
    failure = ValueError("the solver diverged")

    def fragile(x):
        if (x > 3).any():
            raise failure
        return -x.square().sum(-1)

    with pytest.raises(ValueError, match="diverged") as caught:
        tm.estimate(fragile, PLANE, seed=0)
    assert caught.value is failure


def test_black_boxes_agree_in_every_pool():
    from dask.distributed import Client

    def run(*arguments, **options):
        return tm.estimate(tm.BlackBox(*arguments, **options), PLANE, None, 50, 2, 0).log_z

    expected = pytest.approx(tm.estimate(log_target, PLANE, None, 50, 2, 0).log_z, abs=1e-12)
    law = stats.multivariate_normal([0, 0])
    assert run(one_point) == expected
    assert run(law.logpdf, vectorized=True) == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert run(law.logpdf, pool=pool) == expected
    with Client(
        processes=False, protocol="tcp", dashboard_address=None, host="127.0.0.1"
    ) as client:
        assert run(law.logpdf, vectorized=True, pool=client) == expected


def test_progress_is_shown_on_request_only(capsys):
    tm.estimate(log_target, PLANE)
    assert capsys.readouterr().err == ""
    tm.estimate(log_target, PLANE, progress=True)
    assert "replicates" in capsys.readouterr().err


def test_import_is_light():
    heavy = {"pytorch_lightning", "scipy", "matplotlib", "tensorboard", "jsonargparse", "arviz"}
    loaded = python("-c", "import sys, torchmis; print(*sys.modules)").stdout.split()
    assert "torchmis" in loaded
    assert not heavy & set(loaded)

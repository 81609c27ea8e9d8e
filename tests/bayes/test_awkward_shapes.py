"""Posteriors that a plain search or a plain fit gets wrong. How each is solved may change."""

from functools import partial

import pytest

import torchmis as tm
from benchmarks.models import needs
from benchmarks.models.generated import generate
from tests.support import assert_right

SEEDS, MAX_CALLS = 4, 300_000
QUICK = "two sources that are only found apart"
PROBLEMS = {
    QUICK: (needs.pairs, 0.03),
    "a period among aliases": (needs.period, 0.03),
    "a period that shows only at its phase": (needs.phase, 0.03),
    "a mode with a small basin": (needs.small_basin, 0.03),
    "two tilted needles": (needs.needles, 0.03),
    "a thin sphere": (partial(needs.shell, 4), 0.03),
    "2048 modes": (needs.wells, 0.03),
    "three bananas": (needs.bananas, 0.03),
    "five bananas": (partial(needs.bananas, 10), 0.03),
    "a spike with a skirt": (needs.skirt, 0.03),
    "a skew in 30 dimensions": (partial(needs.skewed, 30, 0.3), 0.03),
    "a skew in 50 dimensions": (partial(needs.skewed, 50, 0.12), 0.03),
    "a skew in 220 dimensions": (partial(needs.skewed, 220, 0.2), 0.1),
    "thin skewed modes, no gradients": (lambda: generate(60120, far=False).problem, 0.05),
    "ten modes with shallow valleys, no gradients": (lambda: generate(4545).problem, 0.05),
    "four mirrored needles, no gradients": (lambda: generate(210150).problem, 0.05),
    "a slight skew, no gradients": (lambda: needs.without_gradients(needs.skewed(20, 0.15)), 0.005),
    "16 skews, no gradients": (lambda: needs.without_gradients(needs.skewed(16, 0.6, False)), 0.02),
    "tilted twins, no gradients": (lambda: needs.without_gradients(needs.twins()), 0.03),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != QUICK)) for name in PROBLEMS]
)
def test_most_runs_are_reliable_and_those_are_right(name):
    build, tolerance = PROBLEMS[name]
    *model, log_z = build()
    results = [tm.evidence(*model, tolerance, MAX_CALLS, seed=seed) for seed in range(SEEDS)]
    reliable = [result for result in results if result.reliable]
    assert len(reliable) > SEEDS / 2
    for result in reliable:
        assert abs(result.log_z - log_z) <= 4 * result.std_error


@pytest.mark.slow
@pytest.mark.parametrize("number", [400035, 400175, 400269])
def test_every_mode_is_weighed_though_optimisations_misjudge_some(number):
    """They stick on ridges; seem to converge under noise; and start from a shape too wide."""
    case = generate(number)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=number)
    assert_right(result, case.log_z, 2 * case.tolerance)


@pytest.mark.parametrize(
    ("number", "seed"), [(600121, 2), (600121, 6), (713555, 713555), (718489, 718489)]
)
def test_both_arms_of_a_ridge_that_a_wall_folds_are_weighed(number, seed):
    """They meet at one top, and tempering can lose either."""
    case = generate(number)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=seed)
    assert_right(result, case.log_z, case.tolerance)


@pytest.mark.parametrize("number", [3200007, 3201990, 3210820, 3227510, 2900063, 3100421])
def test_a_mode_whose_basin_is_a_few_percent_of_the_prior(number):
    """No ranking of the prior's draws points to it."""
    case = generate(number)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=number)
    assert_right(result, case.log_z, case.tolerance)


@pytest.mark.parametrize("number", [4100502, 5200146])
def test_rough_curved_modes_whose_curvature_noise_hides(number):
    case = generate(number)
    result = tm.evidence(*case.problem[:2], case.tolerance, 1_000_000, seed=number)
    assert_right(result, case.log_z, case.tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_whose_slopes_another_covers_beyond_a_cliff(seed):
    case = generate(1100544)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=seed)
    assert_right(result, case.log_z, case.tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("number", [4006397, 4014245])
@pytest.mark.parametrize("seed", range(3))
def test_every_mode_has_a_twin_beyond_the_prior_and_a_cliff_bars_the_way(number, seed):
    case = generate(number)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=seed)
    assert_right(result, case.log_z, case.tolerance)


@pytest.mark.slow
def test_a_conflict_in_one_coordinate_of_twenty_is_followed_from_both_modes():
    case = generate(3400358)
    result = tm.evidence(*case.problem[:2], 0.1, seed=1)
    assert_right(result, case.log_z, 0.1)


def test_a_latent_value_with_two_narrow_modes_keeps_both():
    """Its gradient jumps between them, so a profile misjudges their heights."""
    case = generate(1300028)
    assert_right(tm.evidence(*case.problem[:2], case.tolerance, seed=0), case.log_z, case.tolerance)


@pytest.mark.slow
def test_chains_do_not_pass_off_eight_modes_as_all_sixteen():
    case = generate(1100774)
    result = tm.evidence(*case.problem[:2], case.tolerance, 1_000_000, seed=1100774)
    assert not result.reliable or abs(result.log_z - case.log_z) < 4 * result.std_error

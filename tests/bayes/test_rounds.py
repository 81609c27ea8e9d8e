"""The rounds and their history, and what a likelihood without gradients costs."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special
from torch import distributions as D

import torchmis as tm
from benchmarks.models.generated import generate
from benchmarks.models.needs import black_box
from tests.bayes.parts import CENTRES, as_likelihood, begun, standard, two_modes
from tests.support import assert_right, double
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.tempering import temper
from torchmis.adaptive.trial import amis_step
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import clipped, highest_beta
from torchmis.ops.logspace import effective_size
from torchmis.search.basins import uphill
from torchmis.search.curvature import measure
from torchmis.search.derivatives import noise_level_at
from torchmis.search.iterations import Landscape
from torchmis.search.local_modes import LocalModes
from torchmis.search.newton import finish
from torchmis.search.optimise import optimise_from
from torchmis.search.ravines import stuck


def in_the_cube(widths, noise_level=0.0):
    """A normalised Gaussian, so that Z is the mean of exp(ripple)."""
    ripple = 1e11 * np.random.default_rng(0).standard_normal(len(widths))

    def likelihood(x):
        smooth = -(((x - 0.4) / widths) ** 2) / 2 - np.log(widths * math.sqrt(2 * math.pi))
        return smooth.sum(1) + noise_level * 2**0.5 * np.sin(x @ ripple)

    prior = D.Uniform(torch.zeros(len(widths)).double(), 1)
    return (
        tm.BlackBox(likelihood, vectorized=True),
        prior,
        math.log(special.i0(noise_level * 2**0.5)),
    )


def test_the_history_weighs_every_point_against_every_pool():
    with begun(two_modes()) as (model, exploration):
        history, pools = History.of(model, exploration.draws, exploration.num_draws), []
        for centre, size in zip(CENTRES, (300, 500), strict=True):
            one = Gaussians.single(centre, 0.03 * torch.eye(2).double())
            pools.append(
                (FittedPool(model, Proposal(model.natural, -math.inf, (one,), double([1]))), size)
            )
            *_, history = amis_step(*pools[-1], history)
        x, log_prior, log_likelihood = history.points
        cover = sum(size * pool.table(x)[0].exp() for pool, size in pools)
        lighter = history.lightened(model, 1.0, 100)
    expected = (log_prior + log_likelihood).exp() / (
        exploration.num_draws * log_prior.exp() + cover
    )
    assert len(x) == exploration.num_draws + 800
    torch.testing.assert_close(history.log_weights().exp(), expected)
    assert len(lighter.origins) < len(x)
    for each in (history, lighter):
        assert float(each.log_weights().exp().sum()) == pytest.approx(1, abs=0.06)


def test_the_next_power_and_the_clipping_take_targets_on_a_leading_axis():
    log_p = -torch.randn(3, 4000).double().square() * double([[1e8], [50], [0.1]])
    powers = highest_beta(log_p, torch.zeros_like(log_p), 0, 1000)
    assert powers[2] == 1
    assert effective_size(powers[:2, None] * log_p[:2]).tolist() == pytest.approx(
        [1000, 1000], rel=0.05
    )
    sizes = effective_size(clipped(log_p / double([[1e4], [1], [1]]), ess=2000))
    assert sizes[:2].tolist() == pytest.approx([2000, 2000], rel=0.01)
    assert sizes[2] == effective_size(log_p[2])


@pytest.mark.parametrize("noise_level", [0, 0.1])
def test_tempering_finds_the_mass_and_the_noise(noise_level):
    *problem, log_z = in_the_cube(np.array([0.05, 1e-2, 1e-4]), noise_level)
    with begun(problem) as (model, exploration):
        exploration, _ = temper(model, exploration)
    assert exploration.tempered.log_z == pytest.approx(log_z, abs=0.4)
    assert exploration.noise_level == pytest.approx(noise_level, rel=0.5)


def test_a_point_is_tested_for_a_valley_in_one_batch():
    with begun(two_modes()) as (model, _):
        points = model.evaluate(torch.cat([CENTRES[:1], CENTRES + 0.3]))
        batches = model.account.batches
        assert uphill(model, points, torch.arange(3)).tolist() == [-1, 0, -1]
        assert model.account.batches == batches + 1


@pytest.mark.parametrize("form", [lambda likelihood: likelihood, black_box])
def test_a_local_mode_at_a_discontinuity_has_the_curvature_of_its_slope(form):
    def posterior(x):
        return D.Normal(0, 0.1).log_prob(x).sum(1) - 1e4 * (x.sum(1) < 0.05)

    with begun((form(as_likelihood(posterior, standard(2))), standard(2))) as (model, exploration):
        modes = optimise_from(model, exploration, double([[0.5, 0.3]])).modes
    torch.testing.assert_close(modes.factors[0], 0.1 * torch.eye(2).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("form", [lambda likelihood: likelihood, black_box])
def test_a_thin_tilted_local_mode_at_a_discontinuity_keeps_its_width_in_a_box(form):
    """Standard coordinates stretch on the way in, which would turn the needle."""
    centre, along, across = double([0.15, 0.7]), double([0.6, 0.8]), double([0.8, -0.6])

    def likelihood(x):
        lengthwise, sideways = (x - centre) @ along / 0.03, (x - centre) @ across / 1e-6
        return -(lengthwise**2 + sideways**2) / 2 - 1e4 * (lengthwise < 0)

    with begun((form(likelihood), D.Uniform(torch.zeros(2).double(), 1))) as (model, _):
        top = model.evaluate(torch.special.ndtri(centre + 1e-5 * along)[None])
        root = torch.stack([0.03 * along, 1e-6 * across], 1) / model.unbent(top.x)[1].mT
        found = measure(model, top.x, top.log_density(), root[None])[0][0]
    widths = torch.linalg.svdvals(torch.linalg.solve(root, found))
    torch.testing.assert_close(widths, torch.ones_like(widths), atol=0.05, rtol=0)


@pytest.mark.parametrize("form", [lambda likelihood: likelihood, black_box])
def test_an_optimisation_slides_along_a_cliff_that_hides_the_top(form):
    normal = torch.nn.functional.normalize(double([1, 2, -1, 3, 1, -2]), dim=0)

    def likelihood(x):
        return -(x / 0.01).square().sum(1) / 2 - 1e5 * (x @ normal < 0.005)

    start = 0.005001 * normal + double([0.1, 0, 0.1, 0, 0, 0])
    with begun((form(likelihood), standard(6))) as (model, exploration):
        points, no = model.evaluate(start[None]), torch.tensor([False])
        end = LocalModes(*points, 0.01 * torch.eye(6).double()[None], torch.tensor([1]), no, no)
        top = finish(Landscape.of(model, exploration), LocalModes.none(model), end)
    assert -0.5 < float(top.log_likelihood) < -0.125  # from -100; the edge's best is the latter


def test_noise_does_not_leave_an_optimisation_against_a_bound():
    """The top is at the bound, and the mass within 0.01 of it."""
    dim = 20
    ripple, top = 1e8 * torch.linspace(1, 2, dim).double().exp(), torch.full((1, dim), 0.5).double()
    top[0, 0] = 0

    def likelihood(x):
        return -((x - top) / 0.01).square().sum(1) / 2 + 0.2 * (x @ ripple + 1).sin()

    with begun((black_box(likelihood), D.Uniform(0 * ripple, 1))) as (model, exploration):
        start = torch.special.ndtri(top.clamp(min=1e-6))
        like = Gaussians.single(start[0], 0.025**2 * torch.eye(dim).double())
        modes = optimise_from(model, exploration._replace(noise_level=0.14), start, like).modes
    log_z = dim * math.log(0.01 * math.tau**0.5) - math.log(2)
    assert float(modes.log_mass[0]) == pytest.approx(log_z, abs=1.5)


def test_the_mass_of_a_rough_mode_in_many_dimensions_is_measured_well():
    ripple = 1e8 * torch.linspace(1, 2, 24).double().exp()

    def likelihood(x):
        return -(x / 0.1).square().sum(1) / 2 + 0.2 * (x @ ripple + 1).sin()

    with begun((black_box(likelihood), standard(24))) as (model, _):
        model, x = dataclasses.replace(model, noise_level=0.14), torch.zeros(1, 24).double()
        roots = measure(model, x, model.evaluate(x).log_density(), 0.15 * x.cos().diag_embed())[0]
    widths = torch.linalg.svdvals(roots[0]) * 101**0.5
    assert float(widths.log().abs().max()) < 0.1
    assert abs(float(widths.log().sum())) < 0.2


@pytest.mark.parametrize("height", [0, 0.1])
def test_noise_is_told_from_a_shape_that_is_far_narrower_than_the_fit(height):
    def likelihood(x):
        return -(x / 0.02).square().sum(1).square() + height * 2**0.5 * (1e9 * x.sum(1)).sin()

    wide = Gaussians(double([0]), double([[0, 0]]), torch.eye(2).double()[None])
    with begun((black_box(likelihood), standard(2))) as (model, _):
        assert noise_level_at(model, wide) == pytest.approx(height, rel=0.5, abs=1e-3)


@pytest.mark.parametrize("depth", [6, 8])
def test_an_optimisation_that_stuck_in_a_bound_is_finished_as_soon_as_any(depth):
    """Differences must fit inside the box, so steps from there would be tiny."""
    centre, axes = double([0.3, 0.5]), double([[0.96, 0.28], [0.28, -0.96]]) / double([0.03, 1e-6])
    likelihood = black_box(lambda x: -((x - centre) @ axes).square().sum(1) / 2)
    with begun((likelihood, D.Uniform(torch.zeros(2).double(), 1))) as (model, exploration):
        points, no = model.evaluate(double([[depth, 1]])), torch.tensor([False])
        climb = LocalModes(*points, 1e-5 * torch.eye(2).double()[None], torch.tensor([1]), no, no)
        top = finish(Landscape.of(model, exploration), LocalModes.none(model), climb)
        assert model.account.batches < 30
    assert top.log_likelihood.tolist() == pytest.approx([0], abs=0.01)


def test_a_shape_from_the_rounds_is_measured_again_if_it_holds_no_mass():
    def posterior(x):
        return D.Normal(CENTRES, 0.1).log_prob(x[:, None]).sum(2).logsumexp(1)

    likelihood = black_box(as_likelihood(posterior, standard(2)))
    shapes = Gaussians(
        double([0.5, 0.5]).log(), CENTRES, double([[0.1, 0.1], [0.1, 1e-5]]).diag_embed()
    )
    with begun((likelihood, standard(2))) as (model, exploration):
        modes = optimise_from(model, exploration, CENTRES, shapes, typical=True).modes
    assert modes.log_mass.tolist() == pytest.approx([0, 0], abs=0.01)


def test_cost_does_not_grow_with_the_ratio_of_the_widths():
    results = []
    for least in (1e-2, 1e-6, 1e-9):
        *problem, log_z = in_the_cube(np.geomspace(0.05, least, 8))
        results.append(tm.evidence(*problem, 0.05, seed=0))
        assert_right(results[-1], log_z, 0.05)
        assert results[-1].reliable
        assert results[-1].num_batches < 40
    assert results[1].num_calls < 1.1 * results[0].num_calls
    # Heights of 10¹⁷ have too few digits for one leap, so the last takes a few rounds more.
    assert results[2].num_batches <= results[0].num_batches + 5
    assert results[2].num_calls < 10_000


def test_roughness_does_not_look_like_modes():
    *problem, log_z = in_the_cube(np.geomspace(0.05, 0.005, 5), noise_level=0.1)
    result = tm.evidence(*problem, 0.05, seed=0)
    assert_right(result, log_z, 0.05)
    assert (result.reliable, len(result.modes)) == (True, 1)
    assert result.num_calls < 6000


def test_optimisations_find_a_mode_that_is_too_narrow_for_the_rounds():
    bumps = D.Normal(double([[-1] * 6, [1] * 6]), double([[0.03], [0.01]]))
    likelihood = as_likelihood(
        lambda x: bumps.log_prob(x[:, None]).sum(2).logsumexp(1), standard(6)
    )
    result = tm.evidence(black_box(likelihood), standard(6), 0.05, seed=0)
    assert_right(result, math.log(2), 0.05)
    assert [mode.share for mode in result.modes] == pytest.approx([0.5, 0.5], abs=0.06)


@pytest.mark.parametrize(
    ("width", "smooth", "stops"), [(1e-6, False, 1), (1e-6, True, 0), (0.1, False, 0)]
)
def test_optimisations_that_stick_on_a_thin_ridge_are_flagged(width, smooth, stops):
    with begun((black_box(two_modes()[0]), standard(2))) as (model, exploration):
        top = optimise_from(model, exploration, CENTRES[:1].repeat(3, 1)).modes
    low = top._replace(
        log_likelihood=top.log_likelihood - 1e4,
        factors=double([1, width]).diag()[None],
        smooth=torch.tensor([smooth]),
    )
    assert len(stuck(model, exploration._replace(modes=top.plus(model, low)))) == stops


@pytest.mark.parametrize(("hits", "stops"), [(3, 1), (2, 0)])
def test_a_few_optimisations_that_stay_stuck_are_flagged_however_many_arrive(hits, stops):
    with begun(two_modes()) as (model, exploration):
        top = optimise_from(model, exploration, CENTRES[:1].repeat(20, 1)).modes
    low = top._replace(
        log_likelihood=top.log_likelihood - 1e4,
        factors=double([1, 1e-6]).diag()[None],
        hits=torch.tensor([hits]),
        smooth=torch.tensor([False]),
    )
    assert len(stuck(model, exploration._replace(modes=top.plus(model, low)))) == stops


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10040, 30477, 100224])
def test_thin_modes_on_which_optimisations_stick_are_right_or_flagged(seed):
    """The first are skewed and have no gradient. The others are curved, and have one."""
    case = generate(seed, far=False)
    result = tm.evidence(*case.problem[:2], case.tolerance, seed=seed)
    assert not result.reliable or abs(result.log_z - case.log_z) < 4 * result.std_error


@pytest.mark.parametrize("seed", [29, 34, 53])
def test_generated_problems_have_the_evidence_that_they_state(seed):
    """These are the first three in two dimensions, where a grid can tell."""
    likelihood, prior, log_z = generate(seed, far=False).problem
    assert prior.batch_shape == (2,)
    axes = prior.icdf((torch.arange(1000).double()[:, None] + 0.5) / 1000)
    mean = likelihood(torch.cartesian_prod(*axes.mT)).logsumexp(0) - math.log(1e6)
    assert float(mean) == pytest.approx(log_z, abs=0.01)


@pytest.mark.parametrize("trait", ["conflict", "tailed"])
def test_generated_problems_that_reach_far_have_the_evidence_that_they_state(trait):
    cases = (generate(seed) for seed in itertools.count())
    case = next(
        case
        for case in cases
        if case.dim == 2 and trait in case.traits and "unequal" not in case.traits
    )
    low, width, is_uniform = case.box
    reach = 0.5 if is_uniform else 4.0
    first, last = (torch.linspace(-end, end, 2001).double()[1::2] + 0.5 for end in (0.5, reach))
    x = low + width * torch.cartesian_prod(first, last)
    log_p = case.log_likelihood(x) + case.box.prior.log_prob(x).sum(1)
    log_z = log_p.logsumexp(0) + (width.prod() * 2 * reach / 1e6).log()
    assert float(log_z) == pytest.approx(case.log_z, abs=0.01)


def two_gaussians(gap, sd, jitter=0.0):
    """Equal modes in four dimensions, the second `gap` from the first."""

    def log_likelihood(x):
        each = [-(((x - centre) / sd) ** 2).sum(1) / 2 for centre in (0.3, 0.3 + gap)]
        noise = jitter * random.standard_normal(len(x))
        return np.logaddexp(*each) - np.log(2 * (2 * np.pi * sd**2) ** 2) + noise

    random = np.random.default_rng(0)
    return tm.BlackBox(log_likelihood, vectorized=True), tm.UnitCube(lambda u: u, 4, True)


@pytest.mark.parametrize(("gap", "jitter"), [(1e-4, 0.0), (0.4, 1e-4)])
def test_the_audit_finds_a_close_neighbour_and_runs_despite_slight_noise(gap, jitter):
    result = tm.evidence(*two_gaussians(gap, 1e-5, jitter), 0.05, seed=0)
    assert_right(result, 0.0, 0.05)
    assert len(result.modes) == 2

"""Hierarchies: their structure, the proposals for their latent values, and the run around them."""

import math

import pytest
import torch
from torch import distributions as D

import torchmis as tm
from benchmarks.models import hierarchies
from benchmarks.models.large import generate_large
from benchmarks.models.libraries import radon
from benchmarks.models.peaks import peaks
from tests.bayes.parts import begun
from tests.support import assert_right, double
from torchmis.latent.annealed import AnnealedGaussian
from torchmis.latent.factor import Factor
from torchmis.latent.joint import Joint
from torchmis.latent.layout import Layout
from torchmis.latent.links import Links, find_links
from torchmis.latent.profiles import Pieces
from torchmis.latent.trial import find_plan

SCALE = D.LogNormal(double(0.0), 0.7)
LOG_SCALES = torch.linspace(-4, 3, 141).double()
SCORES = torch.linspace(-7, 7, 561).double()


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def prior_of(size):
    return {"scale": SCALE, "z": D.Normal(torch.zeros(size).double(), 1)}


def over_the_scale(log_marginals):
    """Log-weights that sum to Z, from the marginal at each of `LOG_SCALES`."""
    return log_marginals + SCALE.base_dist.log_prob(LOG_SCALES) + math.log(0.05)


def linear(design):
    """y = scale · design · z + noise, with log Z and the posterior mean of z."""
    y = design @ noise(design.shape[1]) + noise(len(design)).flip(0)
    scales = LOG_SCALES.exp()[:, None, None]
    covariances = scales**2 * (design @ design.T) + torch.eye(len(y))
    log_weights = over_the_scale(D.MultivariateNormal(0 * y, covariances).log_prob(y))
    means = scales[..., 0] * (torch.linalg.solve(covariances, y[:, None])[..., 0] @ design)

    def log_likelihood(p):
        return D.Normal(p["scale"][:, None] * (p["z"] @ design.T), 1).log_prob(y).sum(1)

    return log_likelihood, float(log_weights.logsumexp(0)), log_weights.softmax(0) @ means


EYE = torch.eye(40).double()
DESIGNS = {
    "independent": torch.cat([EYE, EYE[:25], EYE[:5]]),
    "in 11 blocks of up to 4": torch.block_diag(*[noise(5, 4)] * 9, *[noise(3, 2)] * 2),
    "in a band": (EYE + EYE.roll(1, 1))[:-1, noise(40).argsort()],
    "independent apart from 10 crossed": torch.cat(
        [EYE[:30, :30].repeat_interleave(10, 0), EYE[:10, :10].repeat(30, 1)], 1
    )[noise(300) > -1],
    "all linked": 0.3 * EYE.cumsum(0),
}


@pytest.mark.parametrize("shape", DESIGNS)
def test_gaussian_latent_values_of_every_layout(shape):
    log_likelihood, log_z, means = linear(DESIGNS[shape])
    result = tm.evidence(log_likelihood, prior_of(40), 0.02, seed=0)
    assert_right(result, log_z, 0.02)
    assert result.reliable
    assert result.num_calls < 6000
    assert f"1 shared values (of scale) and 40 latent ones, {shape}" in result.structure
    assert "Structure: 1 shared" in str(result)
    # No posterior deviation is above the prior's 1.
    error = float(result.log_weights.softmax(0).norm())
    assert (result.expectation(lambda p: p["z"]) - means).abs().max() < 4 * error
    assert result.modes[0].location["z"].shape == (40,)


def test_a_flat_centred_vector_in_a_black_box():
    design = DESIGNS["independent"]
    log_likelihood, log_z, _ = linear(design)
    wide = D.Normal(torch.zeros(41).double(), 3)

    def flat(x):
        scale, z = x[:, 7].exp(), torch.cat([x[:, :7], x[:, 8:]], 1)
        log_prior = D.Normal(0, scale[:, None]).log_prob(z).sum(1) + SCALE.base_dist.log_prob(
            x[:, 7]
        )
        return log_likelihood({"scale": scale**0, "z": z}) + log_prior - wide.log_prob(x).sum(1)

    box = tm.BlackBox(
        lambda x: flat(torch.from_numpy(x)).numpy(),
        vectorized=True,
        gradient=lambda x: torch.func.grad(lambda at: flat(at).sum())(torch.from_numpy(x)).numpy(),
    )
    result = tm.evidence(box, wide, 0.02, seed=0)
    assert_right(result, log_z, 0.02)
    assert "1 shared values" in result.structure


def separate(each, size):
    """`each` maps effects `[..., size]` to a log-likelihood for each."""
    inner = each(LOG_SCALES.exp()[:, None, None] * SCORES[:, None]) - SCORES[:, None] ** 2 / 2
    marginals = (inner.logsumexp(1) + math.log(0.025 / math.sqrt(2 * math.pi))).sum(1)
    log_z = float(over_the_scale(marginals).logsumexp(0))
    return lambda p: each(p["scale"][:, None] * p["z"]).sum(1), prior_of(size), log_z


def counts(size=80):
    seen = (1.2 * noise(size)).exp().round()
    return separate(lambda effect: seen * effect - effect.clamp(max=50).exp(), size)


def squares(size=30):
    seen = (noise(size) + 0.3) ** 2
    return separate(lambda effect: -((((effect + 0.3) ** 2 - seen) / 0.5) ** 2) / 2, size)


@pytest.mark.parametrize(
    ("problem", "proposal"), [(counts, "their profiles"), (squares, "across the prior")]
)
def test_skewed_latent_values_and_those_with_two_modes(problem, proposal):
    *model, log_z = problem()
    results = [tm.evidence(*model, 0.02, seed=seed) for seed in range(3)]
    for result in results:
        assert_right(result, log_z, 0.02)
        assert result.reliable
    # A short trial chooses, so now and then another proposal wins.
    assert sum(result.structure.endswith(proposal) for result in results) >= 2


def test_annealing_is_unbiased_for_given_shared_values():

    seen = (1.2 * noise(30)).exp().round()
    each = seen * SCORES[:, None] - SCORES[:, None].exp() - SCORES[:, None] ** 2 / 2
    exact = (each.logsumexp(0) + math.log(0.025)).sum() - 31 * math.log(2 * math.pi) / 2
    with begun(counts(30)) as (model, exploration):
        plan = find_plan(model, exploration.draws.x, math.inf)._replace(
            proposal=AnnealedGaussian(6, 0.7, noise(30) / 10)
        )
        shared = exploration.draws.x.new_zeros(4000, 1)
        ratios = (plan.draw(Joint(model, plan.frame), shared)[1] - exact).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 4000**0.5 < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_stochastic_volatility(centred):
    *model, log_z = hierarchies.volatility(200, centred)
    result = tm.evidence(*model, 0.05, seed=0)
    assert_right(result, log_z, 0.05)
    assert result.reliable


def test_shared_values_with_two_modes():
    y = 4 + 1.2 * noise(40)
    prior = prior_of(40) | {"root": D.Normal(double(0.5), 2)}
    roots = torch.linspace(-3, 3, 601).double()[:, None]
    spreads = (1 + LOG_SCALES.exp() ** 2).sqrt()
    marginals = D.Normal(roots[..., None] ** 2, spreads[:, None]).log_prob(y).sum(2)
    masses = over_the_scale(marginals + prior["root"].log_prob(roots) + math.log(0.01)).logsumexp(1)

    def log_likelihood(p):
        return (
            D.Normal(p["root"][:, None] ** 2 + p["scale"][:, None] * p["z"], 1).log_prob(y).sum(1)
        )

    result = tm.evidence(log_likelihood, prior, 0.02, seed=0)
    assert_right(result, float(masses.logsumexp(0)), 0.02)
    assert [bool(mode.location["root"] > 0) for mode in result.modes] == [True, False]


def test_a_second_mode_of_all_latent_values_together_is_not_lost():
    """Inside either mode, they look independent and Gaussian."""
    prior = D.Normal(torch.zeros(210).double(), 3)

    def log_likelihood(x):
        modes = (D.Normal(centre, 0.5).log_prob(x).sum(1) for centre in (-1, 1))
        return torch.logaddexp(*modes) - prior.log_prob(x).sum(1)

    result = tm.evidence(log_likelihood, prior, 0.05, seed=0)
    assert_right(result, math.log(2), 0.05)
    assert result.structure is None


@pytest.mark.parametrize("seed", range(3))
def test_narrow_modes_with_all_linked_are_no_hierarchy(seed):
    *model, log_z = peaks(32)
    result = tm.evidence(*model, 0.05, seed=seed)
    assert_right(result, log_z, 0.05)
    assert result.structure is None


def test_looking_costs_little_where_there_is_no_structure():
    design = noise(100, 40) / 6
    model = (lambda x: -(x @ design.T).cosh().log().sum(1), D.Normal(torch.zeros(40).double(), 1))
    with begun(model) as (model, exploration):
        before = model.account.usage.calls
        assert find_plan(model, exploration.draws.x, math.inf) is None
        assert model.account.usage.calls - before < 5 * 40


def test_links_are_found_in_far_fewer_calls_than_there_are_coordinates():
    size, order = 3000, noise(3000).argsort()
    first, second = order[2:-1], order[3:]
    first, second = first[noise(2997) > -1], second[noise(2997) > -1]

    def log_likelihood(x):
        pairs = (x[:, first] * x[:, second]).sin().sum(1)
        return pairs + x[:, order[0]] * x.cos().sum(1) + x[:, order[1]] * x[:, ::2].sin().sum(1)

    with begun((log_likelihood, D.Normal(torch.zeros(size).double(), 1))) as (model, exploration):
        before = model.account.usage.calls
        links = find_links(model, exploration.draws.x[:2])
        assert model.account.usage.calls - before < 600
    assert set(links.hubs.nonzero()[:, 0].tolist()) == set(order[:2].tolist())
    found = {frozenset(pair) for pair in links.pairs.T.tolist() if pair[0] != pair[1]}
    assert found == set(map(frozenset, torch.stack([first, second], 1).tolist()))
    assert Layout.of(links).num_colours == 3 + 2


def test_the_factor_is_that_of_the_dense_hessian():
    own = torch.arange(14)
    linked = ((own[:, None] - own).abs() <= 2) & (own[:, None] // 7 == own // 7)
    linked[12:] = linked[:, 12:] = True
    layout = Layout.of(Links(linked.nonzero().T, own >= 12))
    hessians = (noise(3, 14, 14) + noise(3, 14, 14).mT) * linked + 15 * torch.eye(14)
    hessians[1, 3, 4] = hessians[1, 4, 3] = 100  # not positive, which must not spoil the next
    hessians, steps = hessians[:, layout.latent][..., layout.latent], noise(14).exp()
    columns = (steps * (layout.colours == layout.colours.unique()[:, None])) @ hessians
    factor, slope = Factor.of(layout, columns, steps), noise(3, 14)
    solved = factor.colour(factor.whiten(slope))
    assert torch.allclose(solved[::2], torch.linalg.solve(hessians, slope)[::2])
    expected = 7 * math.log(2 * math.pi) - hessians.logdet() / 2
    assert torch.allclose(factor.log_volumes.sum(1)[::2], expected[::2])
    assert solved[1] @ slope[1] > 0


def test_exponential_pieces_draw_from_the_density_that_they_report():
    torch.manual_seed(0)
    pieces = Pieces.of(double([-1, 0, 0.5, 2]), double([-1, 2, 2, -3]).expand(1, 250_000, 4))
    places, log_density = pieces.draw()
    for low, high in [(-1.5, -1), (-1, -0.5), (0, 0.5), (0.5, 1.2)]:
        lengths = ((places > low) & (places < high)) / log_density.exp()
        assert abs(lengths.mean() - (high - low)) < 4 * lengths.std() / 250_000**0.5 < 0.05


def test_wider_limits_find_the_structure_that_narrow_ones_had_no_room_for(tmp_path):
    log_likelihood, log_z, _ = linear(DESIGNS["in a band"])
    options = {"seed": 0, "checkpoint": tmp_path / "run.pt", "memory_budget": 2**22}
    short = tm.evidence(log_likelihood, prior_of(40), 0.02, 200, **options)
    assert short.num_calls <= 200
    assert not short.reliable
    whole, again = (tm.evidence(log_likelihood, prior_of(40), 0.02, **options) for _ in range(2))
    assert_right(whole, log_z, 0.02)
    assert whole.reliable
    assert "in a band" in whole.structure
    assert (again.log_z, again.num_calls) == (whole.log_z, whole.num_calls)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
def test_an_interrupted_run_ends_like_an_unbroken_one(tmp_path, share):
    (log_likelihood, prior, _), calls = counts(30), [0]

    def breaking(p):
        calls[0] += len(p["z"])
        if calls[0] > limit:
            raise KeyboardInterrupt
        return log_likelihood(p)

    unbroken = tm.evidence(log_likelihood, prior, 0.05, seed=0)
    limit = share * unbroken.num_calls
    with pytest.raises(KeyboardInterrupt):
        tm.evidence(breaking, prior, 0.05, seed=0, checkpoint=tmp_path / "run.pt")
    limit = math.inf
    resumed = tm.evidence(breaking, prior, 0.05, seed=0, checkpoint=tmp_path / "run.pt")
    assert (resumed.log_z, resumed.num_calls) == (unbroken.log_z, unbroken.num_calls)


@pytest.mark.parametrize("max_calls", [2500, 5000])
def test_max_calls_holds_though_each_point_takes_many(max_calls):
    assert tm.evidence(*counts(30)[:2], max_calls=max_calls, seed=0).num_calls <= max_calls


def test_a_large_model_with_no_room_is_flagged_at_once():
    result = tm.evidence(*hierarchies.groups(2000)[:2], max_calls=200, seed=0)
    assert not result.reliable
    assert any("while looking for structure" in text for text in result.warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("data_models")
def test_the_level_tail_of_a_scale_near_zero_is_not_lost():
    """Radon's slopes may hardly vary. A run that misses that tail is low."""
    *model, log_z = radon.in_torch()
    results = [tm.evidence(*model, 0.03, seed=seed) for seed in range(24)]
    scores = torch.tensor([(result.log_z - log_z) / result.std_error for result in results])
    assert scores.abs().max() < 4
    assert scores.mean().abs() < 4 / len(scores) ** 0.5


@pytest.mark.parametrize("seed", [2800260, 12, 16, 21])
def test_latent_values_whose_tails_are_heavier_than_their_gaussian_s(seed):
    case = generate_large(2800260)
    result = tm.evidence(*case.problem[:2], 0.05, seed=seed)
    assert result.reliable
    assert_right(result, case.log_z, 0.05)


def test_a_shared_value_whose_data_lie_far_beyond_its_prior():
    """Four heavy-tailed readings of the mean of 12 groups. A lighter mode ignores them."""
    readings, normal = D.StudentT(double(4), 12, 0.1), D.Normal(double(0), 1)

    def likelihood(x):
        mean, groups = x[:, 0], x[:, 1:]
        return 4 * readings.log_prob(mean) + normal.log_prob(0.1 * mean[:, None] + groups).sum(1)

    mean = torch.linspace(-20, 20, 40_001).double()
    each = D.Normal(double(0), 2**0.5).log_prob(0.1 * mean)
    log_z = (normal.log_prob(mean) + 4 * readings.log_prob(mean) + 12 * each).logsumexp(0)
    result = tm.evidence(likelihood, normal.expand((13,)), 0.02, seed=0)
    assert "1 shared values" in result.structure
    assert_right(result, float(log_z) + math.log(1e-3), 0.02)

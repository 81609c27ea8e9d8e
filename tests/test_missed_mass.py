"""Mass where a first look does not find it: every entry point is right, or says it is not."""

import math
import pickle

import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from benchmarks.models.needs import black_box
from tests.support import assert_right, double, warns_of
from torchmis.ops.checks import no_validation

STANDARD = D.Normal(double(0.0), 1)


def by_quadrature(log_density, low=-60.0, high=60.0):
    x = torch.linspace(low, high, 600_001, dtype=torch.float64)
    return float(log_density(x).logsumexp(0) + (x[1] - x[0]).log())


def readings(x, value, count=4):
    """Their errors have heavy tails, so the prior has a mode of its own."""
    return count * D.StudentT(4.0, x, 0.1).log_prob(torch.as_tensor(value, dtype=x.dtype))


def log_z_of_readings(value, count=4):
    return by_quadrature(lambda x: readings(x, value, count) + STANDARD.log_prob(x))


@pytest.mark.parametrize("form", [lambda function: function, black_box])
@pytest.mark.parametrize(
    ("values", "count"), [([12.0], 4), ([-20.0, 0.3, 12.0], 10), ([11.0, 15.0], 4)]
)
def test_data_in_conflict_with_the_prior(form, values, count):
    """In the last, one coordinate sides with the data and the other with the prior."""
    prior = D.Normal(0 * double(values), 1)
    result = tm.evidence(form(lambda x: readings(x, values, count).sum(1)), prior, 0.03, seed=0)
    assert result.reliable
    assert_right(result, sum(log_z_of_readings(value, count) for value in values), 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_sums_that_cancel_far_out_are_not_taken_for_a_mode(seed):
    """The likelihood of a log-scale levels off below, until its square loses all digits."""

    def exact(x):
        return -((2 * x).exp() + 1e-3).log() / 2

    def expanded(x):
        huge = (-2 * x).exp()
        return -x / 50 + exact(x) + ((huge + 0.3) ** 2 - huge**2 - 0.6 * huge - 0.09)

    result = tm.evidence(expanded, STANDARD, 0.02, seed=seed)
    assert result.reliable
    assert_right(result, by_quadrature(lambda x: -x / 50 + exact(x) + STANDARD.log_prob(x)), 0.02)


def test_an_infinite_evidence_is_flagged_though_overflow_cuts_it_off():
    prior = D.Cauchy(torch.zeros((), dtype=torch.float64), 1.0)
    assert not tm.evidence(lambda x: -prior.log_prob(x), prior, 0.05, 50_000, seed=0).reliable


@pytest.mark.parametrize("form", [lambda function: function, black_box])
def test_a_conflict_that_moves_several_modes_along_thin_ridges(form):
    centres = double([-1.0, 0.2, 1.3])

    def log_likelihood(x):
        ridges = D.Normal(centres + x[:, :1] / 20, 1e-5).log_prob(x[:, 1:]).logsumexp(1)
        return readings(x[:, 0], 12.0) + ridges - STANDARD.log_prob(x[:, 1])

    result = tm.evidence(form(log_likelihood), D.Normal(double([0, 0]), 1), 0.03, seed=0)
    assert result.reliable
    assert_right(result, log_z_of_readings(12.0, 4) + math.log(3), 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_conflict_along_the_edges_of_cliffs(seed):
    centres = double([-1.0, 0.2, 1.3])

    def log_likelihood(x):
        across = (x[:, 1:2] - centres - x[:, :1] / 20) / 0.02 + x[:, 2:].square().sum(1, True)
        ridges = (STANDARD.log_prob(across + 0.5) - math.log(0.02)).masked_fill(across < 0, -1e30)
        return readings(x[:, 0], 12.0) + ridges.logsumexp(1) - STANDARD.log_prob(x[:, 1])

    result = tm.evidence(log_likelihood, D.Normal(double([0] * 3), 1), seed=seed)
    assert result.reliable
    assert_right(result, log_z_of_readings(12.0, 4) + STANDARD.cdf(double(-0.5)).mul(3).log(), 0.05)


def test_a_noisy_target_of_which_only_the_start_has_a_gradient():
    start = D.Independent(D.Normal(double([0] * 14), 1), 1)
    centres = torch.randn(7, 14, generator=torch.Generator().manual_seed(0)).double()
    modes = D.Independent(D.Normal(centres, 0.02), 1)

    def log_target(x):
        plain = x.detach()
        noise = 0.01 * torch.randn_like(plain[:, 0])
        ratio = modes.log_prob(plain[:, None]).logsumexp(1) - start.log_prob(plain)
        return start.log_prob(x) + ratio + noise

    result = tm.partition_function(log_target, start, max_calls=1_000_000, seed=0)
    assert result.reliable
    assert_right(result, math.log(7), 0.05)


def test_a_continuous_target_too_narrow_to_anneal_within_the_limit():
    target = D.Independent(D.Normal(double([0.3, -1, 2]), double([1e-7, 1e-3, 1])), 1)
    start = D.Independent(D.Normal(double([0, 0, 0]), 2), 1)
    result = tm.partition_function(target.log_prob, start, max_calls=30_000, seed=0)
    assert result.reliable
    assert result.num_calls <= 30_000
    assert_right(result, 0.0, 0.05)


@pytest.mark.parametrize("gradient", ["whole", "none", "of one term"])
def test_rows_with_a_second_mode_that_differs_in_every_coordinate(gradient):
    """Only some rows have it, so the rows that are tried first need not show it."""
    torch.manual_seed(0)
    centres, shares = 0.2 + 0.6 * torch.rand(24, 2, 4).double(), torch.zeros(24, 2).double()
    shares[:20, 1] = -math.inf
    widths = double([0.02, 0.006])[:, None]

    def log_likelihood(x, rows):
        each = D.Normal(rows[0], widths).log_prob(x[:, None]).sum(2) + rows[1]
        value = each.logsumexp(1) if gradient == "whole" else each.logsumexp(1).detach()
        return value + 1e-6 * x.sum(1) if gradient == "of one term" else value

    centres[:20, 1] = centres[:20, 0]
    centres[20:, 1] = 1 - 0.7 * centres[20:, 0].round() - 0.15
    prior = D.Uniform(double([0] * 4), 1)
    found = tm.evidence_each(log_likelihood, prior, (centres, shares), seed=0)
    assert found.reliable.all()
    assert ((found.log_z - shares.logsumexp(1)).abs() < 4 * found.std_error).all()


def test_rows_whose_likelihood_is_zero_on_most_of_the_prior():
    def log_likelihood(x, edges):
        return D.Normal(edges, 0.1).log_prob(x).masked_fill(x < edges, -math.inf)

    edges = torch.linspace(0.5, 1.5, 8).double()
    found = tm.evidence_each(log_likelihood, D.Uniform(double(-5), 5), edges + 2, seed=0)
    assert found.reliable.all()
    assert ((found.log_z - math.log(0.05)).abs() < 4 * found.std_error).all()


def test_a_thin_curved_ridge_is_followed_to_its_top():
    def log_likelihood(x):
        along, across = D.Normal(double(0), 0.05), D.Normal(x[:, 0].square(), 1e-5)
        return along.log_prob(x[:, 0]) + across.log_prob(x[:, 1])

    result = tm.evidence(log_likelihood, D.Uniform(double([-1, -1]), 1), 0.05, seed=0)
    assert result.reliable
    assert_right(result, -math.log(4), 0.05)


@pytest.mark.slow
def test_a_conflict_at_each_of_very_many_modes_does_not_hide_how_many_there_are():
    def log_likelihood(x):
        wells = D.Normal(double(1), 0.1).log_prob(x[:, 1:].abs()) - STANDARD.log_prob(x[:, 1:])
        return readings(x[:, 0], 5.0, 10) + (wells - math.log(2)).sum(1)

    result = tm.evidence(log_likelihood, D.Normal(double([0] * 12), 1), 0.05, 300_000, seed=0)
    assert result.reliable
    assert_right(result, log_z_of_readings(5.0, 10), 0.05)


def test_rows_whose_known_line_is_at_the_edge_of_the_prior():
    """There a line is wide in standard coordinates, which must not make the scan coarse."""
    torch.manual_seed(0)
    places = torch.stack([torch.full((24,), 0.997), 0.1 + 0.8 * torch.rand(24)], 1).double()
    places[:18, 1] = 2.0  # most rows have no second line

    def along(x, places):
        lines = (-((x[:, None] - places) / 1e-3).square() / 2).exp() * double([12, 44])
        return lines.sum(1) + 30 * x**20

    def log_likelihood(x, places):
        return along(x[:, 0], places) + D.Normal(double(0.5), 0.002).log_prob(x[:, 1])

    grid = (torch.arange(200_000).double() + 0.5) / 200_000
    exact = [along(grid, row).logsumexp(0) - math.log(len(grid)) for row in places]
    found = tm.evidence_each(log_likelihood, D.Uniform(double([0, 0]), 1), places, seed=0)
    assert found.reliable.all()
    assert ((found.log_z - torch.stack(exact)).abs() < 4 * found.std_error).all()


def test_a_conflict_along_a_ridge():
    def log_likelihood(x):
        return readings(x[:, 0], 9.0) + D.Normal(x[:, 0], 0.05).log_prob(x[:, 1])

    def marginal(x):
        second = D.Normal(double(0.0), math.hypot(1, 0.05)).log_prob(x)
        return readings(x, 9.0) + STANDARD.log_prob(x) + second

    result = tm.evidence(log_likelihood, D.Normal(double([0, 0]), 1), seed=0)
    assert result.reliable
    assert_right(result, by_quadrature(marginal), 0.02)


@pytest.mark.parametrize(
    ("dim", "width", "share"), [(1, 100.0, 0.2), (2, 30.0, 0.1), (6, 8.0, 0.1)]
)
def test_a_tail_far_wider_than_the_prior(dim, width, share):
    def log_likelihood(x):
        wide = (D.Normal(0.0, double(width)).log_prob(x) - STANDARD.log_prob(x)).sum(1)
        return (wide + math.log(share)).logaddexp(double(math.log1p(-share)))

    result = tm.evidence(black_box(log_likelihood), D.Normal(double([0] * dim), 1), seed=0)
    assert result.reliable
    assert_right(result, 0, 0.02)


def test_a_row_in_conflict_with_the_prior():
    values = [0.5, -1.0, 12.0, 0.0, -13.0, 1.5]
    results = tm.evidence_each(readings, STANDARD, double(values), seed=0)
    errors = results.log_z - double([log_z_of_readings(value) for value in values])
    assert results.reliable.all()
    assert (errors.abs() < 4 * results.std_error).all()


def test_rows_with_two_narrow_lines():
    generator = torch.Generator().manual_seed(0)
    places = 10 + 980 * torch.rand(12, 2, generator=generator).double()
    channels = torch.arange(1000.0).double()

    def log_likelihood(x, at):
        shapes = (-((x[:, None] - at) ** 2) / 4).exp()
        return shapes @ double([90, 88]) + (2 * x).sin()

    grid = (channels[:, None] + torch.arange(0.01, 1, 0.02)).flatten()
    log_z = double([log_likelihood(grid, at).logsumexp(0) - math.log(len(grid)) for at in places])
    results = tm.evidence_each(log_likelihood, D.Uniform(double(0), 1000), places, seed=0)
    assert results.reliable.all()
    assert ((results.log_z - log_z).abs() < 4 * results.std_error).all()


@pytest.mark.slow
def test_one_group_of_a_hierarchy_far_out():
    seen = torch.linspace(-1.5, 1.5, 26).double().index_fill(0, torch.tensor([3]), -12.0)
    prior = {"shift": D.Normal(double(0), 0.01), "z": D.Normal(0 * seen, 1)}
    z, shifts = torch.linspace(-15, 15, 6001).double(), torch.linspace(-0.06, 0.06, 61).double()
    table = readings(z[:, None, None] + shifts[:, None], seen) + STANDARD.log_prob(z)[:, None, None]
    given = (table.logsumexp(0) + math.log(0.005)).sum(1) + prior["shift"].log_prob(shifts)
    result = tm.evidence(
        lambda p: readings(p["z"] + p["shift"][:, None], seen).sum(1), prior, 0.05, seed=0
    )
    assert result.reliable
    assert_right(result, float(given.logsumexp(0)) + math.log(0.002), 0.05)


def test_a_planted_phase_is_flagged():
    pattern = torch.arange(30).remainder(3).clamp(max=1).double() * 2 - 1
    start = D.Bernoulli(0 * pattern + 0.5)
    result = tm.partition_function(
        lambda x: 32 * ((2 * x - 1) @ pattern / 30) ** 11, start, 0.1, seed=0
    )
    assert not result.reliable
    assert warns_of(result, "finds a phase")


@pytest.mark.parametrize("sites", [12, pytest.param(20, marks=pytest.mark.slow)])
def test_a_hard_constraint_that_few_starts_meet(sites):
    def log_target(x):
        return (x.sum(1) * math.log(2)).masked_fill((x * x.roll(1, 1)).sum(1) > 0, -math.inf)

    result = tm.partition_function(log_target, D.Bernoulli(double([0.5] * sites)), 0.1, seed=0)
    assert result.reliable
    assert_right(result, math.log(2**sites + 1), 0.1)  # the transfer matrix has 2 and -1


def squared(x):
    return D.Normal(x * x, 0.1).log_prob(double(4.0))


def reweighted(result, old, new):
    return result.reweight(lambda x: new.log_prob(x) - old.log_prob(x))


@pytest.mark.parametrize("width", [0.5, 0.1])
def test_a_wider_prior_that_uncovers_a_mode_is_flagged_live_or_loaded(width, tmp_path):
    old, new = D.Normal(double(2), width), D.Normal(double(2), 5)
    result = tm.evidence(squared, old, seed=0)
    result.save(tmp_path / "result.pt")
    for one in (result, tm.Result.load(tmp_path / "result.pt"), pickle.loads(pickle.dumps(result))):
        assert not reweighted(one, old, new).reliable


def test_only_a_live_result_can_vouch_for_a_far_wider_prior(tmp_path):
    result, new = tm.evidence(lambda x: -8 * x * x, STANDARD, seed=0), D.Normal(double(0), 50)
    live = reweighted(result, STANDARD, new)
    assert live.reliable
    assert_right(live, -math.log(1 + 16 * 50**2) / 2, 0.02)
    result.save(tmp_path / "result.pt")
    assert warns_of(
        reweighted(tm.Result.load(tmp_path / "result.pt"), STANDARD, new), "never looked"
    )


@pytest.mark.parametrize(
    ("old", "new", "reliable"),
    [
        (D.Uniform(double(0), 1), D.Uniform(double(-5), 5), False),
        (D.HalfNormal(double(1)), STANDARD, False),
        (D.Uniform(double(-5), 5), D.Uniform(double(-2), 3), True),
    ],
)
def test_a_wider_support_is_flagged(old, new, reliable):
    result = tm.evidence(lambda x: -((x - 0.5) ** 2), old, seed=0)

    def log_ratio(x):
        with no_validation():
            return new.log_prob(x) - old.log_prob(x)

    assert result.reweight(log_ratio).reliable == reliable


def test_a_row_has_too_few_samples_to_be_reweighted():
    row = tm.evidence_each(lambda x, y: -((x - y) ** 2), STANDARD, double([0, 1, 2]), seed=0)[0]
    assert not reweighted(row, STANDARD, D.Normal(double(0), 2)).reliable
    assert row.reweight(lambda x: 0 * x + 1).reliable


def by_the_batch(x, *_):
    return -x.square().mean() * torch.ones_like(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda prior: tm.evidence(by_the_batch, prior, seed=0),
        lambda prior: tm.evidence_each(by_the_batch, prior, torch.zeros(5), seed=0),
        lambda prior: tm.evidence_from_draws(by_the_batch, prior.sample((99,)), seed=0),
        lambda prior: tm.estimate(by_the_batch, prior, seed=0),
        lambda prior: tm.partition_function(by_the_batch, prior, seed=0),
    ],
)
def test_a_value_that_depends_on_its_batch_is_refused(call):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match="each point must be on its own"):
        call(D.Normal(double(0), 5))


def failing_beyond(edge, centre):
    def log_likelihood(x):
        if x > edge:
            raise ValueError("singular")
        return -2 * (x - centre) ** 2

    return tm.BlackBox(log_likelihood)


def test_an_exception_far_from_the_mass_is_counted_and_one_near_it_is_flagged():
    result = tm.evidence(failing_beyond(3.5, 0), stats.norm(), seed=0)
    assert result.reliable
    assert warns_of(result, "raised an exception at")
    assert_right(result, -math.log(5) / 2, 0.01)
    assert not tm.evidence(failing_beyond(3.5, 4), stats.norm(), 0.05, seed=0).reliable


def test_an_allowance_for_tails_is_shown_apart_and_is_within_the_tolerance():
    def banana(x):
        return -((x[:, 1] - 2 * x[:, 0] ** 2) ** 2) / 0.01

    result = tm.evidence(black_box(banana), D.Normal(double([0, 0]), 1), 0.02, seed=0)
    assert 0 < result.bias_allowance < result.std_error <= 0.02
    assert f"an allowance of {result.bias_allowance:.2g}" in str(result)


def test_a_narrow_mode_beside_a_wide_one():
    """Its basin is under 10⁻⁴ of the start."""
    modes = D.Normal(double([[0, 0, 0, 0], [2, -1, -2, 1.5]]), double([[1], [0.1]]))

    def log_target(x):
        return modes.log_prob(x[:, None]).sum(2).logsumexp(1)

    result = tm.partition_function(log_target, D.Normal(double([0] * 4), 3), seed=0)
    assert result.reliable
    assert_right(result, math.log(2), 0.05)

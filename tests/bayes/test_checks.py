"""Each check passes a pool that is good, and doubts one that is bad in its own way."""

import math
import re

import pytest
import torch
from torch import distributions as D

from benchmarks.models.needs import black_box
from tests.bayes.parts import CENTRES, as_likelihood, begun, standard, two_modes
from torchmis.adaptive.integrate import integrate
from torchmis.adaptive.proposal import Proposal
from torchmis.adaptive.stages import fit
from torchmis.audit.frontier import by_kernels
from torchmis.audit.known_modes import check_fit_of_modes, check_known_modes
from torchmis.audit.review import CHECKS, check, learn
from torchmis.audit.searches import check_highest_draw, check_searches
from torchmis.audit.tails import check_tails
from torchmis.audit.unseen_modes import check_unseen_modes
from torchmis.audit.weights import check_floor, check_limits, check_pareto_k
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import failures
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import PilotSample
from torchmis.search.optimise import optimise_from
from torchmis.search.searches import explore


def estimate_from(model, mean, scale, floor=-math.inf, variance=0.2):
    """From one Gaussian, in a single round."""
    one = Gaussians.single(mean, scale**2 * torch.eye(len(mean)).double())
    natural, shares = mean > math.inf, torch.ones_like(one.log_mass)
    proposal = Proposal(natural, floor, (one,), shares, None, one, variance=variance)
    return integrate(model, proposal, "estimate", may_give_up=True)


@pytest.fixture
def explored():
    with begun(two_modes(0.02)) as (model, exploration):
        yield model, explore(model, exploration)


@pytest.mark.parametrize("each", CHECKS)
def test_a_good_estimate_raises_no_doubt(each, explored):
    model, exploration = explored
    estimate = integrate(model, fit(model, exploration)[0], "estimate", False)
    doubt = each(model, exploration, estimate)
    assert doubt is None or not failures((doubt,))


def test_a_starved_local_mode_fails_its_check_and_the_refit_cures_it(explored):
    model, exploration = explored
    estimate = estimate_from(model, CENTRES[0], 0.02)
    assert estimate.result.reliable
    assert estimate.result.log_z == pytest.approx(math.log(0.7), abs=0.04)
    assert "core of a known mode" in check_known_modes(model, exploration, estimate).text
    exploration, earlier = learn(model, exploration, estimate, check(model, exploration, estimate))
    again = integrate(model, fit(model, exploration, None, earlier)[0], "again", False)
    assert abs(again.result.log_z) < 4 * again.result.std_error
    assert not failures(check(model, exploration, again))


def test_a_mode_that_is_fitted_poorly_is_not_taken_for_a_light_one(explored):
    model, exploration = explored
    factors = torch.tensor([0.02, 0.0002]).double()[:, None, None] * torch.eye(model.dim)
    both = Gaussians(torch.tensor([0.5, 0.5]).double().log(), CENTRES[:2], factors)
    natural = torch.zeros(model.dim).bool()
    proposal = Proposal(natural, -math.inf, (both,), both.log_mass.exp(), None, both, variance=0.2)
    estimate = integrate(model, proposal, "estimate", False, settled=True)
    assert estimate.result.log_z < -0.15
    finding = check_fit_of_modes(model, exploration, estimate)
    assert "fits a known mode poorly" in finding.text
    assert (finding.leads.x - CENTRES[1]).norm(dim=1).max() < 1


def test_moves_find_a_tail_that_the_weights_do_not_show():
    """A tenth of the mass is in a needle, 200 times as long as the pool is wide."""
    scales = torch.full((2, 12), 0.01).double()
    scales[1, 0] = 2

    def posterior(x):
        parts = D.Normal(0, scales).log_prob(x[:, None]).sum(2)
        return (parts + parts.new_tensor([0.9, 0.1]).log()).logsumexp(1)

    with begun((as_likelihood(posterior, standard(12)), standard(12))) as (model, exploration):
        estimate = estimate_from(model, torch.zeros(12).double(), 0.01, variance=4)
        model.account.add(model.account.usage._replace(calls=200_000))  # which sizes the check
        assert estimate.result.log_z < -0.05
        assert "a tail was missed" in check_tails(model, exploration, estimate).text


def test_tail_kernels_measure_the_mass_beyond_a_weight():
    """The posterior is 2.5 times as wide as the pool, and has no gradient."""
    posterior = D.Independent(D.Normal(torch.zeros(1).double(), 0.25), 1)
    likelihood = black_box(as_likelihood(posterior.log_prob, standard(1)))
    grid, too_high = torch.linspace(-2, 2, 40_001).double()[:, None], math.log(3)
    with begun((likelihood, standard(1))) as (model, _):
        estimate = estimate_from(model, torch.zeros(1).double(), 0.1)
        pool = estimate.pool
        pool.proposal = pool.proposal._replace(irregular=True)  # so that nothing is guessed
        far = pool.log_weights(model.evaluate(grid)) > too_high
        found = torch.tensor([by_kernels(estimate, too_high, 256).found for _ in range(40)])
    mass = float(posterior.log_prob(grid[far]).exp().sum()) * 1e-4
    found *= math.exp(estimate.result.log_z)
    assert abs(found.mean() - mass) < 4 * found.std() / 40**0.5 < mass / 2


def test_modes_that_were_found_once_suggest_others():
    with begun(two_modes()) as (model, exploration):
        exploration = optimise_from(model, exploration, CENTRES[[0, 0, 0, 1]] + 0.1)
        estimate = integrate(model, fit(model, exploration)[0], "estimate", False)
        doubt = check_unseen_modes(model, exploration, estimate)
    assert int(re.search(r"only once hold (\d+)%", doubt.text)[1]) == pytest.approx(30, abs=4)
    assert "multistart optimisation" in doubt.searches


def test_a_search_that_saw_far_more_mass(explored):
    model, exploration = explored
    visit = PilotSample("tempering", Sample.of(CENTRES, CENTRES[:, 0]), log_z=8.0)
    estimate = estimate_from(model, CENTRES[0], 0.02)
    doubt = check_searches(model, exploration._replace(pilots=(visit,)), estimate)
    assert "tempering put log Z near 8.0" in doubt.text


def test_a_lucky_draw_of_the_prior_is_no_doubt_where_the_estimate_draws_too(explored):
    model, exploration = explored
    estimate = integrate(model, fit(model, exploration)[0], "estimate", False)
    lucky = exploration._replace(draws=model.evaluate(CENTRES[:1]), num_draws=10)
    assert lucky.rough_log_z > estimate.result.log_z + 5
    assert check_searches(model, lucky, estimate) is None


def test_draws_far_above_every_known_mode_are_a_doubt_and_lead_to_their_mode():
    bumps = D.Normal(CENTRES, 0.002)

    def log_posterior(x):
        return (bumps.log_prob(x[:, None]).sum(2) + torch.tensor([-20, 0])).logsumexp(1)

    with begun((as_likelihood(log_posterior, standard(2)), standard(2))) as (model, exploration):
        exploration = optimise_from(model, exploration, CENTRES[:1] + 0.01)
        estimate = estimate_from(model, CENTRES[1], 0.003)
        doubt = check_highest_draw(model, exploration, estimate)
        assert failures((doubt,))
        exploration, _ = learn(model, exploration, estimate, (doubt,))
        assert check_highest_draw(model, exploration, estimate) is None


def test_a_limit_that_leaves_a_check_no_room_is_a_serious_doubt(explored):
    model, exploration = explored
    estimate = estimate_from(model, CENTRES[0], 0.08)
    model.account.max_calls = model.account.usage.calls + 50
    texts = [doubt.text for doubt in failures(check(model, exploration, estimate))]
    assert any("ran out before the estimate was checked" in text for text in texts)
    with pytest.raises(LimitReachedError, match="max_calls"):
        check_tails(model, exploration, estimate)


@pytest.mark.parametrize(("variance", "doubted"), [(0.5, False), (10, True), (math.inf, True)])
def test_a_limit_may_stop_a_good_fit_short_of_the_tolerance_but_no_other(variance, doubted):
    with begun(two_modes(), max_calls=2000) as (model, exploration):
        estimate = estimate_from(model, CENTRES[0], 0.4, variance=variance)
        assert estimate.result.std_error > model.tolerance
        assert (check_limits(model, exploration, estimate) is not None) == doubted


def test_mass_near_the_floor(explored):
    model, exploration = explored
    floor = float(model.log_prior(CENTRES[:1])) - 0.1
    estimate = estimate_from(model, CENTRES[0], 0.02, floor)
    assert "prior's far tails" in check_floor(model, exploration, estimate).text


@pytest.mark.parametrize(("pareto_k", "doubted"), [(0.6, True), (0.3, False)])
def test_a_poor_fit_may_not_have_a_heavy_tail_too(explored, pareto_k, doubted):
    model, exploration = explored
    estimate = estimate_from(model, CENTRES[0], 0.08)
    result = type(estimate.result)(**vars(estimate.result) | {"pareto_k": pareto_k})
    assert (
        check_pareto_k(model, exploration, estimate._replace(result=result)) is not None
    ) == doubted

"""Each kind of component, the pool that holds them, and the estimate from it."""

import dataclasses
import math

import pytest
import torch
from torch import distributions as D

from tests.bayes.parts import CENTRES, SHARES, as_likelihood, begun, standard, two_modes
from tests.support import assert_right, double
from torchmis.adaptive.candidates import KINDS, Candidates, refit_mixture
from torchmis.adaptive.integrate import integrate
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.quadratic import foresee
from torchmis.adaptive.shares import fit_shares
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.densities.scores import match_scores
from torchmis.model.symmetry import Symmetry

STEP = 0.02
GRID = torch.cartesian_prod(*[torch.arange(-8, 8, STEP).double() + STEP / 2] * 2)


def log_banana(x):
    bent = torch.stack([x[:, 0], x[:, 1] - x[:, 0] ** 2 / 4], 1)
    return D.Normal(0, double([0.5, 0.3])).log_prob(bent).sum(1)


def banana_sample(model):
    x = torch.randn(4000, 2).double() * double([0.5, 0.3])
    x[:, 1] += x[:, 0] ** 2 / 4
    return Sample.of(x, model.evaluate(x).log_likelihood)


def fit_mixture(model, sample, *_):
    return (refit_mixture(model, None, sample, Candidates()),)


def pool_of(model, families, shares, symmetry=None):
    natural = model.traits.periods > 0
    return FittedPool(
        model, Proposal(natural, -math.inf, families, double(shares), symmetry, variance=1)
    )


def assert_draws_follow_the_density(pool):
    """Draws that are lost count as mass that the density lacks."""
    x = pool.spread_over(torch.rand(40_000, 3).double())[0]
    masses = pool.log_density(GRID, pool.model.log_prior(GRID)).exp() * STEP**2
    for corner in double([[7.9, 7.9], [0.2, 7.9], [-0.4, 0.2], [0.6, -0.2]]):
        drawn, expected = ((at < corner).all(1) & (at > -8).all(1) for at in (x, GRID))
        # Four errors, and as much again for the grid's cells, which cut the histograms' bins.
        assert drawn.double().mean() == pytest.approx(float(masses[expected].sum()), abs=0.015)


@pytest.mark.parametrize("kind", [fit_mixture, *KINDS], ids=lambda kind: kind.__name__)
def test_every_kind_fits_and_draws_from_its_own_density(kind):
    with begun((as_likelihood(log_banana, standard(2)), standard(2))) as (model, _):
        sample = banana_sample(model)
        families = kind(model, sample, *fit_mixture(model, sample), [])
        assert families
        for family in families:
            shares = getattr(family, "log_mass", double([0])).softmax(0).tolist()
            pool = pool_of(model, (family,), shares)
            assert_draws_follow_the_density(pool)
            divergence = (log_banana(sample.x) - pool.log_density(sample.x, sample.x[:, 0])).mean()
            assert -0.02 < divergence < 0.15


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_bears_a_sample_of_one_point_repeated(kind):
    with begun((as_likelihood(log_banana, standard(2)), standard(2))) as (model, _):
        (mixture,) = fit_mixture(model, banana_sample(model))
        x = torch.zeros(256, 2).double()
        for family in kind(model, Sample.of(x, x[:, 0]), mixture.heaviest(1), []):
            assert not family.log_densities(GRID[::999]).isnan().any()


def test_switched_copies_draw_from_their_own_density():
    """The component straddles the diagonal, so part of it is lost."""
    component = Gaussians.single(double([-0.3, 0.4]), 0.2 * torch.eye(2).double())
    symmetry = Symmetry(torch.tensor([[0, 1]]), torch.empty(0, 1, dtype=torch.long))
    with begun(two_modes()) as (model, _):
        assert_draws_follow_the_density(pool_of(model, (component,), [0.9, 0.1], symmetry))


def test_a_component_reaches_across_the_seam_of_an_angle():
    prior = D.Uniform(double([-math.pi] * 2), math.pi)
    with begun((lambda x: -x.cos().sum(1), prior)) as (model, _):
        component = Gaussians.single(double([3, -3]), torch.eye(2).double(), model.periods)
        pool = pool_of(model, (component,), [1.0])
        result = integrate(model, pool.proposal, "estimate", False).result
    assert_right(result, 2 * math.log(torch.special.i0(double(1))), 0.01)


def test_many_components_at_once_agree_with_each_alone():
    factors = (torch.randn(30, 4, 4).double().tril(-1) + torch.eye(4)) * torch.rand(30, 1, 1)
    mixture = Gaussians(torch.zeros(30).double(), torch.randn(30, 4).double() + 1e6, factors)
    x = torch.randn(50, 4).double() + 1e6
    expected = D.MultivariateNormal(mixture.means, scale_tril=factors).log_prob(x[:, None])
    torch.testing.assert_close(mixture.log_terms(x), expected.mT)


def test_shares_follow_the_mass_and_every_component_is_in_the_denominator():
    factors = 0.15 * torch.eye(2).double().expand(2, 2, 2)
    both = Gaussians(SHARES.log(), CENTRES, factors)
    with begun(two_modes()) as (model, _):
        x = CENTRES[(torch.arange(2000) >= 1400).long()] + 0.15 * torch.randn(2000, 2)
        shares = fit_shares(pool_of(model, (both,), [0.5, 0.5]), Sample.of(x, x[:, 0])).shares
        torch.testing.assert_close(shares, SHARES, atol=0.005, rtol=0)
        # The second is drawn less than once in a replicate, yet holds 30% of the mass.
        model = type(model)(model.space, model.journal, model.traits, tolerance=0.03)
        starved = pool_of(model, (both,), [0.98, 0.02]).proposal
        assert_right(integrate(model, starved, "estimate", False).result, 0, 0.03)


def test_a_quadratic_likelihood_is_foreseen_exactly():
    law = D.MultivariateNormal(double([0.3, -0.2]), double([[0.5, 0.3], [0.3, 0.4]]))
    prior = Gaussians.single(double([0, 0]), torch.eye(2).double())
    with begun((as_likelihood(law.log_prob, standard(2)), standard(2))) as (model, _):
        x, model = torch.randn(300, 2).double(), dataclasses.replace(model, beta=0.0)
        fit, rise = foresee(model, Sample.of(x, model.evaluate(x).log_likelihood), prior)
    assert rise == 1
    torch.testing.assert_close(fit.means[0], law.mean)
    torch.testing.assert_close(fit.covariances()[0], law.covariance_matrix)


def test_matched_slopes_keep_a_gaussian_as_it_is_and_cover_another_shape():
    """The logistic law has variance π²/3 and information 1/3, which alone would give π."""
    torch.manual_seed(0)
    before = Gaussians.single(torch.zeros(10).double(), 3 * torch.eye(10).double())
    x = 3**0.5 * torch.randn(30, 10).double()
    torch.testing.assert_close(match_scores(before, x, -x / 3), before)
    x = torch.rand(40_000, 10).double().logit()
    variance = match_scores(before, x, -(x / 2).tanh()).covariances()[0].trace() / 10
    misfit = 2 * (math.pi / 3 - 1)
    assert variance.item() == pytest.approx(math.pi * (1 + misfit), rel=0.01)
    assert variance > math.pi**2 / 3

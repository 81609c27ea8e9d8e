"""Models with a component that their data do not need."""

import math

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchmis as tm
from benchmarks.models import spare
from tests.support import assert_right, double
from torchmis.adaptive.laplace import with_mirrors
from torchmis.densities.gaussians import Gaussians
from torchmis.model.symmetry import Symmetry


def plain_monte_carlo(log_likelihood, prior, size=400_000):
    torch.manual_seed(0)
    values = log_likelihood({name: law.sample((size,)) for name, law in prior.items()})
    weights = (values - values.max()).exp()
    return float(values.logsumexp(0)) - math.log(size), float(
        weights.std() / weights.mean()
    ) / size**0.5


@pytest.mark.parametrize(
    "problem",
    [
        lambda: spare.planets(2, [3.0], 0, nights=4, span=20.0),
        lambda: spare.planets(3, [3.0], 0, nights=4, span=20.0),
        lambda: spare.normals(4, [-2.5, 2.0], 0, size=5),
    ],
)
def test_the_references_agree_with_plain_monte_carlo(problem):
    log_likelihood, prior, reference = problem()
    log_z, error = plain_monte_carlo(log_likelihood, prior)
    assert abs(reference() - log_z) < 4 * error < 0.1


def test_a_mode_that_straddles_the_sorted_copy_keeps_its_mirror():
    """Sorting by height cuts the mode in two, and no climb ends in the smaller part."""

    symmetry = Symmetry(torch.tensor([[0, 1], [2, 3]]), torch.empty(0, 1, dtype=torch.long))
    torch.manual_seed(0)
    near, far = (
        Gaussians.single(double([0, gap, -5, 5]), torch.eye(4).double()) for gap in (0.5, 10)
    )
    assert with_mirrors(near, symmetry).means.tolist() == [[0, 0.5, -5, 5], [0.5, 0, 5, -5]]
    assert with_mirrors(far, symmetry).size == 1


@pytest.mark.parametrize("columns", [[[1, 2], [3, 4], [5, 6]], [[0, 3], [1, 4], [2, 5]]])
def test_labels_are_found_in_a_plain_vector(columns):
    """The rounds and climbs need find only one of the six copies."""
    centres, index = double([[-3, 1], [0, -2], [3, 2]]), torch.tensor(columns)

    def log_likelihood(x):
        terms = Normal(centres[:, None], 0.05).log_prob(x[:, index][:, None]).sum(3)
        return terms.logsumexp(2).sum(1)

    prior = Uniform(double([-5.0] * 7), 5)
    result = tm.evidence(log_likelihood, prior, 0.03, seed=0)
    assert_right(result, math.log(6e-6), 0.03)
    assert [mode.share for mode in result.modes] == pytest.approx([result.modes[0].share] * 6)


def test_the_bumps_of_a_needless_line_are_one_mode():
    torch.manual_seed(0)
    channel, noise = torch.arange(200.0).double(), torch.randn(200).double()

    def shape(place):
        return (-((channel - place[:, None]) ** 2) / 4).exp()

    def log_likelihood(p):
        return -(noise - p["height"][:, None] * shape(p["place"])).square().sum(1) / 2

    prior = {"height": Normal(double(0.0), 2), "place": Uniform(double(0.0), 200)}
    result = tm.evidence(log_likelihood, prior, 0.03, seed=0)
    shapes = shape(spare.middles(0, 200, 4000))
    precision = shapes.square().sum(1) + 1 / 4
    gains = (shapes @ noise).square() / precision / 2 - (4 * precision).log() / 2
    assert_right(result, float(gains.logsumexp(0) - noise @ noise / 2) - math.log(4000), 0.03)
    assert result.reliable
    assert len(result.modes) <= 4
    assert sum(mode.share for mode in result.modes) == pytest.approx(1, abs=0.01)
    assert "unconstrained in place" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: spare.planets(2, [3.0], 0),
        lambda: spare.lines(3, [6.0, 4.0], 2),
        lambda: spare.lines(3, [6.0, 4.0], 2, gradients=False),
        lambda: spare.normals(4, [-2.5, 2.0], 0),
    ],
)
def test_one_component_too_many(problem):
    log_likelihood, prior, reference = problem()
    result = tm.evidence(log_likelihood, prior, 0.05, 3_000_000, seed=0)
    assert result.reliable
    assert_right(result, reference(), 0.05)
    assert len(str(result).splitlines()) <= 12

"""Problems on which training pays, each with log Z = 0."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchmis.problems.bayesian import normal_log_density
from torchmis.proposals.labels import BetaBinomialLabels
from torchmis.proposals.learnable import LearnableMixture


def narrow_log_target(x: Tensor) -> Tensor:
    """N(0, 0.25² I), twenty times narrower than `wide_proposal`."""
    return normal_log_density(x, 0, math.log(0.25)).sum(1)


def wide_proposal(dim: int = 4) -> Distribution:
    """N(0, 5² I)."""
    return Normal(torch.zeros(dim, dtype=torch.float64), 5)


def misplaced_pool(num_components: int = 300, mean: float = 0.2) -> LearnableMixture:
    """The running example's pool with s = ∞, whose likely labels lie far from the target."""
    means = torch.linspace(-10, 10, num_components, dtype=torch.float64)
    labels = BetaBinomialLabels(num_components, means.new_tensor(mean), math.inf)
    return LearnableMixture(means, math.sqrt(2), labels.log_prob(torch.arange(num_components)))


def three_modes_log_target(x: Tensor) -> Tensor:
    """Normals of width 0.5 in the plane, with masses 0.6, 0.3 and 0.1."""
    centres = x.new_tensor([[-4, 0], [4, 2], [0, -5]])
    log_masses = x.new_tensor([0.6, 0.3, 0.1]).log()
    return (normal_log_density(x[:, None], centres, math.log(0.5)).sum(2) + log_masses).logsumexp(1)


def grid_pool(side: int = 7, scale: float = 0.8) -> LearnableMixture:
    """Components on a square grid of this `side` over [−7, 7]²."""
    ticks = torch.linspace(-7, 7, side, dtype=torch.float64)
    return LearnableMixture(torch.cartesian_prod(ticks, ticks), scale)

"""The paper's running example: a standard normal target under a wide pool, so log Z = 0."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchmis.proposals.labels import BetaBinomialLabels
from torchmis.proposals.mixture import Mixture

# The paper does not give the range of the means. This one matches its descriptions.
_REACH = 10.0


def log_target(x: Tensor) -> Tensor:
    """The standard normal log-density of `x[B]` or `x[B, d]`."""
    rows = x.reshape(len(x), -1)
    return -(rows.square().sum(1) + rows.shape[1] * math.log(2 * math.pi)) / 2


def proposal(
    num_components: int = 30_000,
    mean: float = 0.5,
    concentration: float = 2.0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Mixture:
    """K normals of variance 2 with means evenly spaced on [−10, 10], built on demand.

    `mean` and `concentration` are m and s of the beta-binomial labels.
    """
    centre = torch.tensor(mean, dtype=torch.float64, device=device)
    labels = BetaBinomialLabels(num_components, centre, concentration)
    last = labels.num_components - 1

    def components(index: Tensor) -> Distribution:
        means = (_REACH * (2 * index - last).double() / max(1, last)).to(dtype)
        return Normal(means, means.new_full((), math.sqrt(2)), validate_args=False)

    return Mixture(labels, components)

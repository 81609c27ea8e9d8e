"""The paper's ordered-sample example: a proposal whose label has no tractable law.

An ordered sample of n values is drawn from the previous target, and a new value from φ is inserted
in its place. The label is that place. Here the previous target orders n standard normals, and the
new target is the unnormalised density exp(−‖x‖²/2) on ordered vectors of length n + 1.
"""

import math

import torch
from torch import Tensor

from torchmis.problems.bayesian import normal_log_density
from torchmis.proposals.joint import JointProposal


def log_z(size: int) -> float:
    """The answer for n = `size`: one of the (n + 1)! orderings of a Gaussian integral."""
    return (size + 1) / 2 * math.log(2 * math.pi) - math.lgamma(size + 2)


def log_target(x: Tensor) -> Tensor:
    """The new target, at `x[B, n + 1]`."""
    return torch.where(_ordered(x), -x.square().sum(1) / 2, -math.inf)


def proposal(
    size: int = 5, scale: float = 1.5, device: torch.device | str | None = None
) -> JointProposal:
    """Insertion into n = `size` values, of a new one from a normal φ of this `scale`."""

    def sample(count: int) -> tuple[Tensor, Tensor]:
        values = torch.randn(count, size + 1, dtype=torch.float64, device=device)
        values[:, 0] *= scale
        return values.sort(1).values, (values < values[:, :1]).sum(1)

    def log_prob(x: Tensor, labels: Tensor) -> Tensor:
        new = x.gather(1, labels[:, None])[:, 0]
        others = normal_log_density(x, 0, 0).sum(1) - normal_log_density(new, 0, 0)
        joint = math.lgamma(size + 1) + others + normal_log_density(new, 0, math.log(scale))
        return torch.where(_ordered(x), joint, -math.inf)

    return JointProposal(sample, log_prob, size + 1)


def _ordered(x: Tensor) -> Tensor:
    return (x.diff(dim=1) >= 0).all(1)

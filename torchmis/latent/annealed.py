"""Latent values from Laplace's Gaussian, carried on to their true law by a few Hamiltonian steps.

The Gaussian's part of the dynamics is a rotation, which is exact. No step is rejected: the weight
takes up the change in kinetic energy instead, and so stays unbiased.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.latent.joint import Frame, Joint
from torchmis.latent.newton import Peaks

_SHARES, _STEEPEST = (
    (0.7, 0.7, 0.5, 0.35, 0.25),
    5.0,
)  # of each step towards the mean, and a gradient
_PERSISTENCE = 0.6  # of the momentum, over a turn of one radian


class AnnealedGaussian(NamedTuple):
    """With no steps, the Gaussian itself."""

    steps: int = 0
    angle: float = 0.7  # of each
    shift: Tensor | None = None  # [n], of its centre from the peak, in its deviations

    def cost(self, _: Frame) -> int:
        """The calls for one draw, given the peak."""
        return self.steps + 1

    def draw(self, joint: Joint, shared: Tensor, peaks: Peaks) -> tuple[Tensor, Tensor]:
        """Latent values, and the logs of their weights, but for the joint density at them."""
        factor, white, momentum = peaks.factor, torch.randn_like(peaks.w), torch.randn_like(peaks.w)
        log_weights = white.square().sum(1) / 2 + factor.log_volumes.sum(1)
        centre = _shifted(peaks, self.shift)
        # This length of kick follows a constant force exactly.
        kept, length = _PERSISTENCE**self.angle, 2 * math.sin(self.angle / 2)
        for step in range(self.steps):
            momentum = kept * momentum + math.sqrt(1 - kept**2) * torch.randn_like(white)
            log_weights += momentum.square().sum(1) / 2
            white, momentum = _rotated(white, momentum, self.angle / 2)
            grad = factor.whiten(joint.grads(shared, centre + factor.colour(white))[1])
            kick = length * (step + 0.5) / self.steps
            white, momentum = _rotated(white, momentum + kick * (grad + white), self.angle / 2)
            log_weights -= momentum.square().sum(1) / 2
        w = centre + factor.colour(white)
        return w, log_weights

    def __str__(self) -> str:
        return "a Gaussian" + f" and {self.steps} steps of annealing" * (self.steps > 0)


def mean_shift(joint: Joint, shared: Tensor, peaks: Peaks) -> Tensor:
    """Where gradients vanish on average. Slight skews in many values take the mass off the peak."""
    factor, shift = peaks.factor, torch.zeros_like(peaks.w[0])
    for share in _SHARES:
        centre, noise = _shifted(peaks, shift), torch.randn_like(peaks.w)
        # Opposite pairs cancel the Gaussian's own gradient.
        ends = [centre + factor.colour(way) for way in (noise, -noise)]
        grads = factor.whiten(torch.add(*(joint.grads(shared, w)[1] for w in ends)) / 2)
        shift = shift + share * grads.clamp(-_STEEPEST, _STEEPEST).mean(0)
    return shift


def _shifted(peaks: Peaks, shift: Tensor | None) -> Tensor:
    return peaks.w if shift is None else peaks.w + peaks.factor.colour(shift.expand_as(peaks.w))


def _rotated(position: Tensor, momentum: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * position + sin * momentum, cos * momentum - sin * position

"""How a checkpoint recognises a proposal or a prior on another kind of device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.shapes import moved
from torchmis.proposals.convert import Proposal

_POINTS = 64


class Law(NamedTuple):
    """A distribution among the settings, which know it by its draws from the run's seed.

    Each kind of device draws other numbers, so a move between them goes by values at stored points.
    """

    settings: tuple[str, ...]
    draw: Callable[[], tuple[Tensor, ...]]
    log_values: Callable[..., Tensor]
    tolerance: float = 1e-3  # any proposal that is this close gives as good an estimate

    def witness(self) -> tuple[Tensor, ...]:
        """Some points, and then the values there."""
        return moved((*(points := self.draw()), self.log_values(*points)), "cpu")

    def matches(self, witness: tuple[Tensor, ...], device: torch.device) -> bool:
        """Whether that came from this distribution."""
        *points, values = moved(witness, device)
        if [(at.shape, at.dtype) for at in points] != [(at.shape, at.dtype) for at in self.draw()]:
            return False
        found = self.log_values(*points).to(values)
        return found.shape == values.shape and torch.allclose(
            found, values, self.tolerance, self.tolerance, equal_nan=True
        )


def law_of(proposal: Proposal, *settings: str) -> Law:
    """By its joint density of points and labels."""
    components, log_alpha = proposal.pool

    def draw() -> tuple[Tensor, Tensor]:
        draws = proposal.draw(1, _POINTS)
        return draws.x, draws.labels.gather(1, draws.slots)

    def log_joint(x: Tensor, labels: Tensor) -> Tensor:
        labels = labels.clamp(max=components.size - 1)
        return components.log_prob(x, labels) + log_alpha(labels)

    return Law(settings, draw, log_joint)

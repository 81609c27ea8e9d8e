"""Optimising the likelihood all but alone, under a prior far wider than the user's."""

import dataclasses
import math

from torch import Tensor

from torchmis.model.model import Model, Points
from torchmis.search import rays
from torchmis.search.bfgs import bfgs_start, bfgs_step
from torchmis.search.derivatives import CONVERGED
from torchmis.search.exploration import Exploration

_WIDENING = 1e-3  # the power of the prior, which makes it 30 times as wide
_MOST_STEPS = 40  # of BFGS


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Widened(Model):
    """The likelihood of `base` under a far wider prior."""

    base: Model

    def evaluate(self, x: Tensor, floor: Tensor | None = None) -> Points:
        points = self.base.restated(self.base.evaluate(x))
        return points._replace(log_prior=_WIDENING * points.log_prior)

    def evaluate_with_gradient(
        self, x: Tensor, beta: float = 1.0, floor: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        points, grad = self.base.evaluate_with_gradient(x, beta / _WIDENING)
        return points._replace(log_prior=_WIDENING * points.log_prior), _WIDENING * grad


def likelihood_peaks(
    model: Model, exploration: Exploration, starts: Tensor, roots: Tensor
) -> tuple[Tensor, Tensor]:
    """The ends and their log-densities. One that runs out of reach is on a tail, and stays put."""
    spread = model.traits.spread
    base = dataclasses.replace(model, floor=-math.inf, forgives=True)
    widened = _Widened(model.space, model.journal, model.traits, base=base)
    widened = dataclasses.replace(widened, noise_level=exploration.noise_level)
    state = bfgs_start(widened, starts, roots)
    for _ in range(_MOST_STEPS):
        is_lost = ((state.x - starts) / spread).abs().amax(1) > rays.RADII[-1]
        if (is_lost | (state.grad.square().sum(1) < CONVERGED)).all():
            break
        state = bfgs_step(widened, state)
    return state.x.where(~is_lost[:, None], starts), state.log_p.masked_fill(is_lost, -math.inf)

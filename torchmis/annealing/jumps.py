"""Jumps between the modes of a discrete target, where its sites are nearly independent in each.

The gradient at a point then describes the whole mode. So stored ones make a pool of products,
from which a chain can draw a new point outright, however high the barrier between the modes.
"""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, OneHotCategorical
from torch.nn.functional import softplus

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.discrete import Redraws
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Proposer
from torchmis.annealing.path import Particles
from torchmis.estimators.base import LogTarget
from torchmis.ops.counting import invert_cumulative
from torchmis.ops.gradients import value_and_gradient
from torchmis.ops.shapes import flatten_from

_SWEEPS_BETWEEN = 3


class RedrawsAndJumps(Redraws):
    """For a start of one component, with a product for each of the points `anchors[K, ...]`."""

    def __init__(self, move: Redraws, target: LogTarget, anchors: Tensor) -> None:
        super().__init__(move.steps, move.sites, move.graph)
        heights, self.grads = (part[0] for part in value_and_gradient(target, anchors[None]))
        self.intercepts = heights - flatten_from(self.grads * anchors, 1).sum(1)

    def proposer(self, turn: int) -> Proposer:
        jumps, rest = divmod(turn, _SWEEPS_BETWEEN * len(self.graph.colours) + 1)
        return super().proposer(turn - jumps) if rest else self.jump

    def jump(
        self, density: ParticleDensity, particles: Particles, _: Metric | None = None
    ) -> tuple[Particles, Tensor]:
        """A proposal that does not depend on the present point."""
        assert particles.own_grad is not None
        beta, is_bits = density.beta.clamp(max=1), self.sites.kind == "bits"
        logits = particles.own_grad[0, 0].lerp(self.grads, beta.to(self.grads))
        # Each mode's mass, were the target linear there. That may be far out, so all get a part.
        sums = flatten_from(softplus(logits) if is_bits else logits.logsumexp(-1), 1).sum(1)
        shares = (beta * self.intercepts + sums).softmax(0).nan_to_num(0) + 1 / len(logits)
        labels = invert_cumulative(shares.cumsum(0), torch.rand_like(particles.log_own))
        law = Bernoulli if is_bits else OneHotCategorical
        x = law(logits=logits[labels], validate_args=False).sample()
        both = flatten_from(torch.stack([x, particles.x]), 3).double()
        log_q = both @ flatten_from(logits, 1).double().mT - sums
        there, here = (log_q + shares.log()).logsumexp(3)
        return density.visit(particles, x), here - there

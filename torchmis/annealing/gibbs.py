"""Moves that draw from exact conditionals: of the other points, and of a point's label."""

import torch
from torch import Tensor

from torchmis.annealing.chain import Chain
from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move, Proposer, RandomWalk, metropolis
from torchmis.annealing.path import Particles
from torchmis.estimators.base import Task
from torchmis.ops.logspace import log_sum_exp
from torchmis.ops.shapes import choose


class CollapsedGibbs(Move):
    """For `StandardAIS`: keep one point, picked by weight, and redraw the others. `steps` times."""

    def __init__(self, steps: int = 10) -> None:
        super().__init__(steps)

    @property
    def tuned(self) -> bool:
        return False

    def stand_in(self, task: Task) -> Move:
        return RandomWalk()

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def step(
        self, propose: Proposer, density: ParticleDensity, chain: Chain, metric: Metric
    ) -> Chain:
        draws, particles, score = density.path.draws, chain.particles, chain.score
        keys, log_weights = draws.keys.gather(1, particles.slots), density.log_weight(particles)
        kept = _categorical(log_weights.detach())[:, None]
        fresh = density.visit(particles, draws.components.sample(keys))
        is_kept = torch.arange(draws.num_samples, device=keys.device) == kept
        if log_weights.requires_grad:
            log_chance = log_weights.gather(1, kept) - log_sum_exp(log_weights)[:, None]
            score = score + log_chance.nan_to_num(0, 0, 0)
        return Chain(choose(is_kept, particles, fresh), chain.log_prob, chain.acceptance + 1, score)


def move_labels(density: ParticleDensity, particles: Particles) -> Particles:
    """Propose l ∝ N_l q_l(x) among the sampled labels. The balance heuristic always accepts."""
    draws = density.path.draws
    log_counts = draws.counts.log()

    def pick(log_q: Tensor, group: slice, part: slice) -> Tensor:
        return _categorical(log_q + log_counts[group, None])

    slots = draws.components.reduce_pairs(particles.x, draws.keys, pick)
    proposed = density.path.relabel(particles, slots, density.beta)
    log_ratio = density.log_weight(proposed) - density.log_weight(particles)
    return choose(metropolis(log_ratio)[0], proposed, particles)


def _categorical(log_weights: Tensor) -> Tensor:
    """One index of the last dimension for each row."""
    cumulative = log_weights.softmax(-1).nan_to_num(0).cumsum(-1)
    threshold = (1 - torch.rand_like(cumulative[..., :1])) * cumulative[..., -1:]
    return (cumulative < threshold).sum(-1)

"""The points of the pilot's last few stages, weighed together by the balance heuristic."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.ellipses import Ellipses
from torchmis.bayes.em import Cloud
from torchmis.bayes.pool import FittedPool

_LENGTH = 4


class Stage(NamedTuple):
    """The points of one stage, and the fit and share of the prior that they were drawn from."""

    fit: Ellipses | None
    prior_share: float
    u: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    log_proposals: Tensor  # [stages, B]: log(size × density) of each stage's pool at these points


class Evaluated(NamedTuple):
    """Points of nonzero posterior density, which can be weighed at any power β."""

    u: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    log_proposal: Tensor

    def log_density(self, beta: float) -> Tensor:
        """log(prior × likelihood^β)."""
        return self.log_prior + beta * self.log_likelihood

    def log_weights(self, beta: float) -> Tensor:
        """Log-weights that sum to an estimate of its integral."""
        return self.log_density(beta) - self.log_proposal

    def cloud(self, beta: float) -> Cloud:
        """The points as a weighted sample of it."""
        log_weights = self.log_weights(beta)
        log_z = log_weights.logsumexp(0)
        return Cloud(self.u, log_weights - log_z, self.log_density(beta) - log_z)


def extend(
    window: list[Stage],
    source: tuple[Ellipses | None, float],
    points: tuple[Tensor, Tensor, Tensor],
    pool_of: Callable[[Ellipses | None, float], FittedPool],
) -> list[Stage]:
    """Add the (u, log prior, log-likelihood) drawn from `source`, and drop the oldest stage."""
    (u, log_prior, _), pool, kept = points, pool_of(*source), window[1 - _LENGTH :]
    rows = [pool_of(*old[:2]).log_prob(u, log_prior) + math.log(len(old.u)) for old in kept]
    rows.append(pool.log_prob(u, log_prior) + math.log(len(u)))

    def updated(old: Stage) -> Stage:
        row = pool.log_prob(old.u, old.log_prior) + math.log(len(u))
        return old._replace(log_proposals=torch.cat([old.log_proposals[-len(kept) :], row[None]]))

    return [*map(updated, kept), Stage(*source, *points, torch.stack(rows))]


def pooled(window: list[Stage]) -> Evaluated:
    """All the points, each against the sum of all the stages' pools."""
    parts = [(*stage[2:5], stage.log_proposals.logsumexp(0)) for stage in window]
    return _alive(Evaluated(*map(torch.cat, zip(*parts, strict=True))))


def latest(window: list[Stage]) -> Evaluated:
    """The newest points against their own pool, which is an honest test of that pool."""
    stage = window[-1]
    return _alive(Evaluated(*stage[2:5], stage.log_proposals[-1]))


def _alive(points: Evaluated) -> Evaluated:
    alive = points.log_weights(1).isfinite().nonzero()[:, 0]
    return Evaluated(*(part[alive] for part in points))

"""The objectives, and the score terms that make their gradients unbiased.

Labels and accept decisions have no derivative. Each instead adds the gradient of its own
log-probability, times its influence: how much what it affected raises the objective.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.base import Weighted
from torchmis.ops.checks import kind_of, one_of
from torchmis.ops.logspace import log_sum_exp, normalise

Objective = str | Callable[[Tensor], Tensor]

_TINY = 1e-30
_JACKKNIFE_GROUPS = 8


class Assessed(NamedTuple):
    """An objective's value, and the influences on it, which have mean zero."""

    value: Tensor
    of_particles: Tensor  # [R, N] or [R, 1]
    of_replicates: Tensor  # [R]


def checked_objective(objective: Objective) -> Objective:
    """The objective, if it is a function or has a known name."""
    return objective if callable(objective) else one_of("objective", objective, _NAMED)


def scores_of(weighted: Weighted) -> tuple[list[Tensor], list[Tensor]]:
    """The log-probabilities that carry gradients: of each particle's choices, and of the labels."""
    draws, scores = weighted.draws, [] if weighted.score is None else [weighted.score]
    if not draws.x.requires_grad:  # draws that could not be reparameterised
        scores.append(draws.at(draws.x, draws.slots).log_own)
    labels = (draws.counts * draws.log_alpha).sum(1)
    return [score for score in scores if score.requires_grad], [labels] * labels.requires_grad


def without_each(log_weights: Tensor) -> Tensor:
    """`[R, N]`: the log Ẑ that a replicate would have given without each particle."""
    size = log_weights.shape[1]
    padded = torch.nn.functional.pad(log_weights.detach(), (1, 1), value=-math.inf)
    earlier, later = padded.logcumsumexp(1), padded.flip(1).logcumsumexp(1).flip(1)
    return torch.logaddexp(earlier[:, :-2], later[:, 2:]) + math.log(size / (size - 1))


def loss_of(objective: Objective, weighted: Weighted, by_row: bool = False) -> Tensor:
    """A tensor with the objective's value, whose gradient estimates the objective's.

    If it is `by_row`, each replicate has a Z of its own, and is judged against its own weights.
    """
    log_weights, (of_particles, of_replicates) = weighted.log_weights, scores_of(weighted)
    if weighted.moves_as_one:
        log_weights = log_sum_exp(log_weights)[:, None]
    if not isinstance(objective, str):
        assessed = _custom(objective, log_weights, bool(of_particles or of_replicates))
    elif by_row:
        assessed = _by_row(objective, log_weights)
    else:
        assessed = _NAMED[objective](log_weights)
    surrogate = torch.zeros_like(assessed.value)
    for score in of_replicates:
        surrogate = surrogate + (assessed.of_replicates * score).sum()
    for score in of_particles:
        surrogate = surrogate + (assessed.of_particles * score).sum()
    return assessed.value + (surrogate - surrogate.detach())


def _by_row(objective: str, log_weights: Tensor) -> Assessed:
    finite = log_weights.isfinite()
    means = log_weights.masked_fill(~finite, 0).sum(1, True) / finite.sum(1, True).clamp(min=1)
    if objective != "kl":
        centres = means if objective == "log_weights" else log_sum_exp(log_weights)[:, None]
        return _NAMED[objective](log_weights - centres.nan_to_num(0, 0, 0))
    within, whole = _kl(log_weights - means.detach()), _kl(log_weights)
    return whole._replace(of_particles=within.of_particles)


def _log_variance(values: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """log Var of the finite values, their influences, and the influence of any other value."""
    finite = values.isfinite()
    count, safe = finite.sum().clamp(min=2), values.masked_fill(~finite, 0)
    mean = safe.sum() / finite.sum().clamp(min=1)
    variance = ((safe - mean) * finite).square().sum() / count + _TINY

    @torch.no_grad()
    def influence(of: Tensor) -> Tensor:
        return (((of - mean).square() / variance - 1) / count).nan_to_num(0, 0, 0)

    return variance.log(), influence(values), influence


def _log_weights(log_weights: Tensor) -> Assessed:
    value, influence, _ = _log_variance(log_weights)
    return Assessed(value, influence, influence.sum(1))


def _log_z(log_weights: Tensor) -> Assessed:
    log_z, size = log_sum_exp(log_weights), log_weights.shape[1]
    value, influence, influence_of = _log_variance(log_z)
    if size == 1:
        return Assessed(value, influence[:, None], influence)
    # What the replicate would have given without a particle is a baseline for that particle.
    baseline = influence_of(without_each(log_weights))
    return Assessed(value, influence[:, None] - baseline, influence)


def _chi_square(log_weights: Tensor) -> Assessed:
    flat, size = log_weights.flatten(), log_weights.numel()
    value = log_sum_exp(2 * flat) - 2 * log_sum_exp(flat) + math.log(size)
    influence = (normalise(2 * flat) - 2 * normalise(flat) + 1 / size).detach().view_as(log_weights)
    return Assessed(value, influence, influence.sum(1))


def _kl(log_weights: Tensor) -> Assessed:
    """Less the mean log-weight: the divergence of the draws from the target, but for log Z."""
    finite = log_weights.isfinite()
    count, safe = finite.sum().clamp(min=1), log_weights.masked_fill(~finite, 0)
    mean = safe.sum() / count
    influence = ((mean - safe) * finite / count).detach()
    return Assessed(-mean, influence, influence.sum(1))


def _custom(objective: Callable[[Tensor], Tensor], log_weights: Tensor, scored: bool) -> Assessed:
    value = objective(log_weights)
    if not isinstance(value, Tensor) or value.numel() != 1:
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else kind_of(value)
        raise ValueError(f"objective must return a tensor with one element, got {got}")
    influence = torch.zeros_like(log_weights[:, 0].detach())
    if scored and len(log_weights) > 2:
        groups = torch.arange(len(log_weights), device=log_weights.device) % _JACKKNIFE_GROUPS
        with torch.no_grad():
            for group in range(min(len(log_weights), _JACKKNIFE_GROUPS)):
                influence[groups == group] = value.squeeze() - objective(
                    log_weights[groups != group]
                )
        influence = influence.nan_to_num(0, 0, 0)
    return Assessed(value.squeeze(), influence[:, None], influence)


_NAMED = {"log_weights": _log_weights, "log_z": _log_z, "chi_square": _chi_square, "kl": _kl}

"""Refusing a start or draws that do not suit the target."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from torchmis.estimators.base import Task
from torchmis.ops.checks import kind_of
from torchmis.ops.shapes import flatten_from, indices_of, shown
from torchmis.proposals.convert import as_proposal
from torchmis.proposals.mixture import Mixture
from torchmis.proposals.support import elementwise
from torchmis.running.function import UserFunction

_REACHES = (0.1, 0.3, 1.0)  # of trial steps, in deviations of the pilot
_MOST_DRAWS = 2**16  # in which to look for the target's support
_LEAK = 1e-3  # the share of trial steps that leave the start's support and would be accepted


def checked_start(start: Any) -> Mixture:
    """As a pool."""
    pool = as_proposal(start) if isinstance(start, Distribution | nn.Module) else None
    if not isinstance(pool, Mixture):
        raise TypeError(f"start must be a torch Distribution or a Mixture, got {kind_of(start)}")
    return pool


def checked_draws(target_draws: Any, start: Mixture, function: UserFunction) -> Tensor:
    """In the dtype of the start's own draws, and on its device."""
    example = start.sample((1,))
    try:
        given = torch.as_tensor(target_draws, device=example.device).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"target_draws must be a tensor, got {kind_of(target_draws)}") from error
    if given.ndim != example.ndim or given.shape[1:] != example.shape[1:] or not len(given):
        raise ValueError(
            f"target_draws must have shape {['B', *example.shape[1:]]} with B above 0, to match "
            f"start, got {list(given.shape)}".replace("'", "")
        )
    if not given.isfinite().all():
        raise ValueError("target_draws holds NaN or infinite values")
    draws = given.to(example.dtype)
    rounded = False if draws.is_floating_point() else flatten_from(draws != given, 1).any(1)
    outside = ~start.log_prob(draws).isfinite() | rounded
    if outside.any():
        raise ValueError(f"{_first(outside)} is outside the support of start")
    if (impossible := function(draws).isneginf()).any():
        raise ValueError(f"{_first(impossible)} is not of the target: log_target is -inf there")
    return draws


def hits_of(task: Task, size: int, calls: float) -> tuple[Tensor, float]:
    """`size` draws of the start at which the target is above 0, and the share of all that is."""
    hits, total = list[Tensor](), 0
    while sum(map(len, hits)) < size and total < min(calls, _MOST_DRAWS):
        x = task.proposal.draw(1, int(min(max(size, total), calls - total + 1))).x
        hits.append(x[task.target(x) > -math.inf])
        total += x.shape[1]
    if not len(found := torch.cat(hits)):
        raise ValueError(
            f"log_target is -inf at all {total:,} draws of start, whose support misses the "
            "target's or covers too much else. Move start, or soften the constraint"
        )
    return found[torch.arange(size, device=found.device) % len(found)], len(found) / total


def require_cover(start: Mixture, function: UserFunction, x: Tensor) -> None:
    """The target must not go on beyond the start's support, near its typical points `x[B, ...]`."""
    components = start.pool.components
    if components.positive_everywhere:
        return
    if (sites := components.sites) is not None:
        every = torch.arange(sites.values(x[0], 0).shape[0], device=x.device)
        shifts = range(1, sites.size) if getattr(components, "zeros", True) is not None else ()
        trials = [sites.neighbours(x[0], every, shift) for shift in shifts]
        x, each = x[:1], 1.0
    elif not components.support.is_discrete and _is_solid(components.support):
        trials = [x + reach * x.std(0) * torch.randn_like(x) for reach in _REACHES]
        each = 1 / (len(x) * len(trials))
    else:
        return
    leak, beyond = 0.0, None
    for trial in trials:
        if len(rows := indices_of(start.log_prob(trial).isneginf())):
            gains = function.leniently(trial[rows]) - function(x[rows % len(x)])
            leak += each * float(gains.clamp(max=0).exp().nan_to_num(0).sum())
            beyond = trial[rows[gains.argmax()]] if gains.max() > math.log(_LEAK) else beyond
    if leak > _LEAK and beyond is not None:
        raise ValueError(
            f"the support of start misses part of the target's, as at x = {shown(beyond)}. Widen "
            "start, or make log_target -inf where it is not to count"
        )


def _is_solid(support: constraints.Constraint) -> bool:
    """A simplex or a like surface has no room for a step in every direction."""
    return elementwise(support).event_dim == 0


def _first(faulty: Tensor) -> str:
    return f"target_draws[{int(faulty.byte().argmax())}]"

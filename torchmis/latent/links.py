"""Which coordinates interact: those whose gradient changes when the other moves.

Many coordinates move at once, in groups that tell which of them it was. So the calls grow with the
logarithm of their number.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.model.model import Model

_ONE_BY_ONE = 128  # coordinates, for which groups would save nothing
_GROUPS = 32  # that move in one round, which gives one digit of a partner's number
_MOST_CHECKS, _MOST_CANDIDATES = 8, 2**21  # further rounds, and the pairs that they may sift
_SINGLES, _HUB_SHARE = 48, 0.25  # a hub feels this share of the coordinates that are moved alone
_SATURATED = 0.7  # the share of groups at which a gradient says too little about its partners
_STEP, _ROUNDING = 0.2, 200  # in deviations of the prior, and in the spacing of floats


class Links(NamedTuple):
    """A graph. Hubs may be linked to anything, and are in no pair."""

    pairs: Tensor  # [2, E], both ways round
    hubs: Tensor  # [d]


def find_links(model: Model, x: Tensor) -> Links | None:
    """Those present at any of `x[B, d]`, or `None` if there are too many to list."""
    dim, grads = model.dim, model.evaluate_with_gradient(x)[1]
    every = torch.arange(dim, device=x.device)
    hubs = torch.zeros_like(every, dtype=torch.bool)

    def felt(groups: Tensor, count: int = _GROUPS) -> Tensor:
        """`[d, count]`: whether each gradient changes when each group moves."""
        members = (groups == torch.arange(count, device=x.device)[:, None]) & ~hubs
        steps = _STEP * model.traits.spread * (1 + torch.rand_like(x[0])) * members
        moved = model.evaluate_with_gradient((x[:, None] + steps).flatten(0, 1))[1]
        moved, sizes = moved.view(len(x), count, dim), grads.abs()[:, None]
        rounding = _ROUNDING * model.resolution * (sizes + sizes.mean(2, keepdim=True))
        return ((moved - grads[:, None]).abs() > rounding).any(0).mT

    if dim <= _ONE_BY_ONE:
        linked = felt(every, dim)
        return Links((linked | linked.mT).nonzero().mT, hubs)
    hubs = felt(torch.randperm(dim, device=x.device), _SINGLES).sum(1) > _HUB_SHARE * _SINGLES

    # Each round of groups gives one digit of a partner's code.
    owners, known = torch.randperm(dim, device=x.device), 1
    codes, rows, partners = owners.argsort(), every, 0 * every
    while known < dim and not hubs.all():
        digits = felt(codes // known % _GROUPS)
        hubs = hubs | (digits.sum(1) > _SATURATED * _GROUPS)
        digits &= ~hubs[:, None]
        if digits.sum(1)[rows].sum() > _MOST_CANDIDATES:
            return None
        index, digit = digits[rows].nonzero().mT
        rows, partners, known = rows[index], partners[index] + known * digit, known * _GROUPS
    rows, partners = rows[partners < dim], owners[partners[partners < dim]]
    # Digits of different partners also combine, into codes that fresh groups rule out.
    kept = ~hubs[rows] & ~hubs[partners]
    for _ in range(_MOST_CHECKS):
        rows, partners = rows[kept], partners[kept]
        groups = torch.randperm(dim, device=x.device) % _GROUPS
        seen = felt(groups)
        if (kept := seen[rows, groups[partners]] & seen[partners, groups[rows]]).all():
            break
    pairs = torch.stack([rows[kept], partners[kept]])
    return Links(torch.cat([pairs, pairs.flip(0)], 1), hubs)

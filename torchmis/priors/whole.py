"""Codings whose values do not vary smoothly: whole numbers, and constants."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchmis.ops.floats import TINY
from torchmis.ops.shapes import flatten_from
from torchmis.priors.codings import Coding
from torchmis.proposals.support import elementwise, log_density

_FIRST_VALUES, _GROWTH, _MOST_VALUES = 16, 4, 2**20  # of a table, until it holds all the mass
_MOST_ENTRIES = 2**24  # in the tables of a whole batch
_HOPELESS = 4096  # values, after which a law that has shown no mass is given up
_MISSING, _ROUNDED = 1e-9, 1e-4  # the mass that a table's last half may hold, and its sum may lack
_FARTHEST = 8  # score, beyond which ranks are all alike
_LARGEST_RATE = 2.0**52  # beyond which floats skip whole numbers


class Constant(Coding):
    """A value that reaches the likelihood, with no coordinate."""

    is_continuous = False

    def __init__(self, value: Tensor) -> None:
        self.value, self.shape, self.latent_shape = value, value.shape, torch.Size([0])
        self.is_integer = not value.is_floating_point()

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.value.expand(len(u), *self.shape), u.new_zeros(len(u))

    def sample(self, like: Tensor) -> Tensor:
        return like


class Discrete(Coding):
    """Each whole number takes a stretch of a standard normal that has its probability."""

    is_continuous = False

    def __init__(self, name: str, law: Any, shape: torch.Size) -> None:
        if law.event_shape:
            raise ValueError(
                f"{name} is {type(law).__name__}, whose discrete entries depend on each other. "
                "Write it as one entry after another, or sum it out in the likelihood"
            )
        self.law, self.shape, self.latent_shape = law, shape, shape
        self.is_integer = getattr(
            law, "is_integer", isinstance(law, torch.distributions.Categorical)
        )
        self.at_score = getattr(law, "at_score", None)
        if isinstance(law, torch.distributions.Poisson):
            self.at_score = functools.partial(_poisson_at_score, law.rate)
        if self.at_score is None:
            self.values, self.below, self.found = _tabulate(name, law, shape)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        log_normal = -flatten_from(u.square() + math.log(2 * math.pi), 1).sum(1) / 2
        if self.at_score is not None:
            return self.at_score(u.clamp(-_FARTHEST, _FARTHEST)), log_normal
        ranks = torch.special.ndtr(u.detach()).clamp(min=TINY)
        if self.below.ndim > u.ndim:  # the law has the batch too
            index = torch.searchsorted(self.below, ranks[..., None].contiguous())[..., 0]
        else:
            index = torch.searchsorted(self.below, ranks.movedim(0, -1).contiguous()).movedim(-1, 0)
        lost = ~self.found.expand(u.shape).reshape(len(u), -1).all(1)
        return self.values[index], log_normal.masked_fill(lost, -math.inf)

    def sample(self, like: Tensor) -> Tensor:
        return torch.randn_like(like)


def _poisson_at_score(rate: Tensor, u: Tensor) -> Tensor:
    """By bisection, since a rate that has a prior of its own can be too large for a table."""
    rate, ranks = (
        rate.detach().nan_to_num(0).clamp(0, _LARGEST_RATE),
        torch.special.ndtr(u.detach()),
    )
    reach = (_FARTHEST + 1) * rate.sqrt() + _FARTHEST**2 / 2  # the second for the skew
    low, high = (rate - reach).floor().clamp(min=-1), (rate + reach).ceil()
    for _ in range(int((high - low).max()).bit_length()):
        middle = ((low + high) / 2).ceil()
        reached = torch.special.gammaincc(middle + 1, rate) >= ranks
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    return high


def _tabulate(name: str, law: Any, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """Values `[M]`, the distribution function `[..., M]` at them, and where that has any mass."""
    support, example = elementwise(law.support), law.sample()
    lowest, size = (
        float(torch.as_tensor(getattr(support, "lower_bound", 0), device="cpu").min()),
        _FIRST_VALUES,
    )
    while size * law.batch_shape.numel() <= _MOST_ENTRIES and size <= _MOST_VALUES:
        values = lowest + torch.arange(size, dtype=torch.float64, device=example.device)
        grid = values.view(-1, *[1] * len(law.batch_shape)).expand(-1, *law.batch_shape)
        below = (
            log_density(law, grid.to(example.dtype)).exp().nan_to_num(0).cumsum(0).movedim(0, -1)
        )
        # The probabilities may have been rounded, so the end shows by their running out.
        total, last_half = below[..., -1], below[..., -1] - below[..., size // 2]
        whole = (total > 1 - _ROUNDED) & (last_half < _MISSING)
        # In a hierarchy, a few extreme parents may put all the mass out of reach.
        if (whole | (total == 0) & (size > _HOPELESS) & (total.ndim > len(shape))).all():
            return values, (below / below[..., -1:]).nan_to_num(1).contiguous(), whole
        size *= _GROWTH
    raise ValueError(f"{name} has too many likely values to list; give it as a SciPy distribution")

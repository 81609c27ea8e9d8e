"""All that is kept of finished replicates. Its size does not grow with N."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.base import Weighted
from torchmis.ops.counting import largest
from torchmis.ops.logspace import effective_size, independent_error
from torchmis.ops.shapes import flatten_from, join

TAIL_SIZE = 2000


class Usage(NamedTuple):
    """How the user's function was used."""

    calls: int = 0
    nans: int = 0
    peak: float = -math.inf  # its highest value
    epsilon: float = 0.0  # of the dtype that it returns

    @property
    def rounding(self) -> float:
        """The spacing of floats at its highest value."""
        return abs(self.peak) * self.epsilon if math.isfinite(self.peak) else 0.0

    def plus(self, other: "Usage") -> "Usage":
        """Both together."""
        highest = max(self.peak, other.peak), max(self.epsilon, other.epsilon)
        return Usage(self.calls + other.calls, self.nans + other.nans, *highest)


class Tally(NamedTuple):
    """One or more blocks of replicates, on the CPU."""

    log_z: Tensor  # [R]
    ess: Tensor  # [R]
    k_eff: Tensor  # [R]
    lone_error: Tensor  # [R]
    audits: dict[str, Tensor]  # [R, ...]
    trace: dict[str, Tensor]  # [T], summed over the replicates
    tail: Tensor  # the largest log-weights, in descending order
    num_positive: int
    x: Tensor  # the kept points
    log_weights: Tensor
    log_priorities: Tensor
    coarse_draws: bool
    usage: Usage

    @classmethod
    def of(cls, weighted: Weighted, usage: Usage, capacity: int) -> "Tally":
        """Tally one block."""
        log_weights, replicates = weighted.log_weights, len(weighted.log_weights)
        flat, x = log_weights.flatten(), weighted.x.flatten(0, 1)
        ess = effective_size(log_weights)
        lone_error = weighted.lone_error
        if lone_error is None:
            lone_error = independent_error(ess, log_weights.shape[1])
        positive = int((flat > -math.inf).sum())
        tail = largest(flat, min(TAIL_SIZE, positive))
        log_priorities = flat - (1 - torch.rand_like(flat, dtype=torch.float32)).log_()
        kept = _highest(min(capacity + 1, positive), x, flat, log_priorities)
        return cls(
            log_weights.logsumexp(1).cpu(),
            ess.cpu(),
            (weighted.draws.counts > 0).sum(1).cpu(),
            lone_error.cpu(),
            {name: values.cpu() for name, values in weighted.audits.items()},
            {name: replicates * values.cpu() for name, values in weighted.trace.items()},
            tail.cpu(),
            positive,
            kept[0].cpu(),
            kept[1].cpu(),
            kept[2].cpu(),
            _coarse(weighted),
            usage,
        )

    @classmethod
    def merge(cls, parts: Sequence["Tally"], capacity: int) -> "Tally":
        """Join tallies. The outcome depends on their order, but not on how they were grouped."""
        first = parts[0]
        if len(parts) == 1:
            return first

        def joined(name: str) -> Tensor:
            return join([getattr(part, name) for part in parts])

        usage, tail = first.usage, joined("tail")
        for part in parts[1:]:
            usage = usage.plus(part.usage)
        return cls(
            joined("log_z"),
            joined("ess"),
            joined("k_eff"),
            joined("lone_error"),
            {
                name: join([part.audits[name] for part in parts if name in part.audits])
                for name in parts[-1].audits  # an older checkpoint may lack some
            },
            {
                name: sum((part.trace[name] for part in parts[1:]), values)
                for name, values in first.trace.items()
            },
            largest(tail, min(TAIL_SIZE, len(tail))),
            sum(part.num_positive for part in parts),
            *_highest(capacity + 1, joined("x"), joined("log_weights"), joined("log_priorities")),
            any(part.coarse_draws for part in parts),
            usage,
        )

    def sample(self, capacity: int) -> tuple[Tensor, Tensor]:
        """At most `capacity` points, with log-weights that leave every weighted sum unbiased.

        This is priority sampling: the highest priority left out is a floor on the weights kept.
        """
        if len(self.x) <= capacity:
            return self.x, self.log_weights
        x, log_weights, _ = _highest(capacity, self.x, self.log_weights, self.log_priorities)
        return x, log_weights.maximum(self.log_priorities.min())

    def to_state(self) -> dict[str, object]:
        """Plain containers and tensors, for a checkpoint."""
        return self._asdict() | {"usage": tuple(self.usage)}

    @classmethod
    def from_state(cls, state: dict) -> "Tally":
        """The inverse of `to_state`."""
        return cls(**state)._replace(usage=Usage(*state["usage"]))


def _highest(
    count: int, x: Tensor, log_weights: Tensor, log_priorities: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if count >= len(x):
        return x, log_weights, log_priorities
    index = log_priorities.topk(count, sorted=False).indices.sort().values
    return x[index], log_weights[index], log_priorities[index]


def _coarse(weighted: Weighted) -> bool:
    """Whether rounding has collapsed continuous draws onto a few values in some coordinate."""
    draws = weighted.draws
    if draws.components.support.is_discrete or draws.slots.numel() < 128:
        return False
    rows = flatten_from(draws.x.flatten(0, 1)[:256], 1).sort(0).values
    repeated = (rows.diff(dim=0) == 0).float().mean(0) > 0.9
    # Structured values, such as Cholesky factors, have entries that are always 0 or 1.
    return bool((repeated & (rows[-1] != 0) & (rows[0] != 1)).any())

"""All that is kept of finished replicates. Its size does not grow with N."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.base import Weighted
from torchmis.ops.counting import largest
from torchmis.ops.logspace import effective_size, independent_error
from torchmis.ops.shapes import flatten_from, join
from torchmis.results.error_bar import Sampling, log_mean_and_error

TAIL_SIZE = 2000

_KEPT = ("x", "log_weights", "log_priorities", "origins", "log_targets")


class Usage(NamedTuple):
    """How the user's function was used."""

    calls: int = 0
    nans: int = 0
    peak: float = -math.inf  # its highest value
    epsilon: float = 0.0  # of the dtype that it returns
    failures: int = 0  # exceptions that were passed over

    @property
    def rounding(self) -> float:
        """The spacing of floats at its highest value."""
        return abs(self.peak) * self.epsilon if math.isfinite(self.peak) else 0.0

    def plus(self, other: "Usage") -> "Usage":
        """Both together."""
        highest = max(self.peak, other.peak), max(self.epsilon, other.epsilon)
        failures = self.failures + other.failures
        return Usage(self.calls + other.calls, self.nans + other.nans, *highest, failures)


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
    # Of the kept points. Older checkpoints have neither.
    origins: Tensor | None = None  # their replicates
    log_targets: Tensor | None = None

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
        kept = _highest(min(capacity + 1, positive), log_priorities)
        origins = torch.arange(replicates, dtype=torch.int32, device=flat.device)[:, None]
        return cls(
            log_weights.logsumexp(1).cpu(),
            ess.cpu(),
            (weighted.draws.counts > 0).sum(1).cpu(),
            lone_error.cpu(),
            {name: values.cpu() for name, values in weighted.audits.items()},
            {name: replicates * values.cpu() for name, values in weighted.trace.items()},
            tail.cpu(),
            positive,
            x[kept].cpu(),
            flat[kept].cpu(),
            log_priorities[kept].cpu(),
            _coarse(weighted),
            usage,
            origins.expand_as(log_weights).flatten()[kept].cpu(),
            None if weighted.log_target is None else weighted.log_target.flatten()[kept].cpu(),
        )

    @classmethod
    def merge(cls, parts: Sequence["Tally"], capacity: int) -> "Tally":
        """Join tallies. The outcome depends on their order, but not on how they were grouped."""
        first = parts[0]
        if len(parts) == 1:
            return first

        capacity = min(part._within(capacity) for part in parts)
        starts = itertools.accumulate((len(part.log_z) for part in parts), initial=0)
        parts = [
            part if part.origins is None else part._replace(origins=part.origins + start)
            for part, start in zip(parts, starts, strict=False)
        ]

        def joined(name: str) -> Any:
            columns = [getattr(part, name) for part in parts]
            return None if any(column is None for column in columns) else join(columns)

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
            coarse_draws=any(part.coarse_draws for part in parts),
            usage=usage,
            **{name: joined(name) for name in _KEPT},
        )._with_at_most(capacity + 1)

    def estimate(self, num_samples: int, sampling: Sampling) -> tuple[float, float]:
        """log Z, and its standard error, which is never below the function's rounding."""
        log_z, error = log_mean_and_error(self.log_z, self.lone_error, num_samples, sampling)
        return float(log_z), max(float(error), self.usage.rounding / 2)

    def sample(self, capacity: int) -> "Tally":
        """With at most `capacity` points, with log-weights that leave every weighted sum unbiased.

        This is priority sampling: the highest priority left out is a floor on the weights kept.
        """
        if len(self.x) <= (capacity := self._within(capacity)):
            return self
        floor = self._with_at_most(capacity + 1).log_priorities.min()
        fewer = self._with_at_most(capacity)
        return fewer._replace(log_weights=fewer.log_weights.maximum(floor))

    def _within(self, capacity: int) -> int:
        """Points that a smaller budget thinned away cannot be had back."""
        return capacity if len(self.x) == self.num_positive else min(capacity, len(self.x) - 1)

    def _with_at_most(self, count: int) -> "Tally":
        kept, columns = _highest(count, self.log_priorities), self._asdict()
        return self._replace(
            **{name: columns[name][kept] for name in _KEPT if columns[name] is not None}
        )

    def to_state(self) -> dict[str, object]:
        """Plain containers and tensors, for a checkpoint."""
        return self._asdict() | {"usage": tuple(self.usage)}

    @classmethod
    def from_state(cls, state: dict) -> "Tally":
        """The inverse of `to_state`."""
        own = {name: state[name] for name in cls._fields if name in state}
        return cls(**own)._replace(usage=Usage(*state["usage"]))


def _highest(count: int, log_priorities: Tensor) -> Tensor | slice:
    if count >= len(log_priorities):
        return slice(None)
    return log_priorities.topk(count, sorted=False).indices.sort().values


def _coarse(weighted: Weighted) -> bool:
    """Whether rounding has collapsed continuous draws onto a few values in some coordinate."""
    draws = weighted.draws
    if draws.components.support.is_discrete or draws.slots.numel() < 128:
        return False
    rows = flatten_from(draws.x.flatten(0, 1)[:256], 1).sort(0).values
    repeated = (rows.diff(dim=0) == 0).float().mean(0) > 0.9
    # Structured values, such as Cholesky factors, have entries that are always 0 or 1.
    return bool((repeated & (rows[-1] != 0) & (rows[0] != 1)).any())

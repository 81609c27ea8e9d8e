"""Temperatures 0 = β₀ < β₁ < … < β_T = 1: given, learned, or placed by pilot runs."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmis.annealing.pilot import Pilot, knots_for
from torchmis.ops.checks import whole_number


class FixedSchedule(nn.Module):
    """Temperatures that were given."""

    def __init__(self, temperatures: Any) -> None:
        super().__init__()
        self.values = checked_temperatures(temperatures).detach().cpu()

    def extra_repr(self) -> str:
        steps = len(self.values) - 1
        equal = torch.equal(self.values, _equal_steps(steps))
        return f"steps={steps}" if equal else f"temperatures={self.values.tolist()}"

    def temperatures(self) -> Tensor:
        """The T + 1 temperatures."""
        return self.values


class LearnedSchedule(nn.Module):
    """`steps` = T steps for `EstimationModule` to train. They start equal, and always rise.

    The parameters are the logs of the gaps between the log-temperatures, so a few steps of
    training reach temperatures of 10⁻¹⁰ and below.

    >>> LearnedSchedule(4).temperatures().detach()
    tensor([0.0000, 0.2500, 0.5000, 0.7500, 1.0000], dtype=torch.float64)
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = whole_number("steps", steps)
        self.log_gaps = nn.Parameter(_equal_steps(self.steps)[1:].log().diff().log())

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def temperatures(self) -> Tensor:
        """The T + 1 temperatures."""
        gaps = self.log_gaps.double().clamp(-20, 7).exp()
        # Beyond e⁻⁶⁰⁰ a temperature would round to 0.
        gaps = gaps * (600 / gaps.sum().clamp(min=600))
        inner = gaps.flip(0).cumsum(0).flip(0).neg().exp()
        return torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)])


class AdaptiveSchedule(nn.Module):
    """`steps` = T steps, placed so that each has the same spread of incremental log-weights.

    Every run places them afresh, on pilot runs that are thrown away.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = whole_number("steps", steps)
        self.values = _equal_steps(self.steps)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def temperatures(self) -> Tensor:
        """The T + 1 temperatures of the latest run, or equal steps before the first."""
        return self.values

    def place(self, new_pilot: Callable[[], Pilot]) -> Tensor:
        """Survey the path in small steps, share its length out, then measure and share again."""
        if self.steps > 1:
            rough = self._shared_out(pilot := new_pilot(), knots_for(pilot))
            self.values = self._shared_out(pilot := new_pilot(), rough[1:].to(pilot.beta))
        return self.values

    def _shared_out(self, pilot: Pilot, temperatures: Iterable[Tensor]) -> Tensor:
        knots, spreads = [0.0], [0.0]
        for beta in temperatures:
            knots.append(float(beta))
            spreads.append(pilot.spread(beta))
            pilot.advance(beta)
        return equally_long(knots, np.cumsum(spreads), self.steps)


def equally_long(knots: Any, lengths: Any, steps: int) -> Tensor:
    """Temperatures that cut a path into equal lengths, given its length up to each of `knots`."""
    # The second term spaces the steps evenly where the weights do not vary at all.
    lengths = np.asarray(lengths) + 1e-6 * np.asarray(knots)
    return torch.from_numpy(np.interp(np.linspace(0, lengths[-1], steps + 1), lengths, knots))


def as_schedule(schedule: Any) -> Any:
    """An object with `temperatures()`, from any form that users pass."""
    if hasattr(schedule, "temperatures") and not isinstance(schedule, type):
        return schedule
    if isinstance(schedule, numbers.Real):
        return FixedSchedule(_equal_steps(whole_number("schedule", schedule)))
    return FixedSchedule(schedule)


def checked_temperatures(temperatures: Any) -> Tensor:
    """The temperatures in float64, if they rise from 0 to 1."""
    needed = "schedule must be a number of steps, or temperatures that rise strictly from 0 to 1"
    try:
        device = getattr(temperatures, "device", "cpu")
        values = torch.as_tensor(temperatures, dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{needed}, got {temperatures!r}") from error
    spans = values.ndim == 1 and len(values) > 1 and values[0] == 0 and abs(values[-1] - 1) < 1e-6
    if not (spans and (values.diff() > 0).all() and values[-2] < 1):
        raise ValueError(f"{needed}, got {values.tolist()}")
    return torch.cat([values[:-1], values.new_ones(1)])


def _equal_steps(steps: int) -> Tensor:
    return torch.arange(steps + 1, dtype=torch.float64, device="cpu") / steps

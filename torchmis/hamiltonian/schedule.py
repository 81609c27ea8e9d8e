"""The temperatures of a round and the step at each, tuned by the round before."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchmis.hamiltonian.path import LONGEST_STEP
from torchmis.hamiltonian.warm_up import Ensemble
from torchmis.ops.knots import interpolated
from torchmis.ops.portable import median

_FIRST_LENGTH = 2  # of the path, in trajectories
_MOST_TEMPERATURES = 8192
_RANKS, _RANKS_APART = (0.1, 0.9), 2.56  # that measure a spread, and in deviations of a normal
_FLATTEST = 0.05  # of the path, so that no part of it is left without temperatures
_REJECTED = 0.12  # of single steps. Their share grows with the cube of the step.
_PARTS = 16  # of the path. A rate of rejection is a mean over one to either side.


class Schedule(NamedTuple):
    """Both are `[T + 1]`, and serve both directions."""

    temperatures: Tensor
    steps: Tensor

    @classmethod
    def first(cls, ensemble: Ensemble) -> "Schedule":
        """With the chains' own step."""
        count = math.ceil(_FIRST_LENGTH * ensemble.leaps)
        betas = torch.linspace(0, 1, count + 1).to(ensemble.steps).square()
        return cls(betas, median(ensemble.steps, 0).expand_as(betas))

    @property
    def moves(self) -> int:
        """Of one run."""
        return len(self.temperatures) - 2

    def tuned(self, log_ratios: Tensor, chances: Tensor, dim: int) -> "Schedule":
        """With its temperatures at equal lengths of the path (Syed et al. 2022).

        The two directions had these `log_ratios[T, 2, B]` before each step, and these
        `chances[T - 1, 2]` of acceptance.

        Lengths are measured against log(β + offset), since a wall of the posterior is felt at every
        scale of β. On that axis no path is steeper than a change of scale in every coordinate.
        Where the steps are short, a particle remembers more temperatures, and the path is longer.
        """
        spreads, steps = _spreads(log_ratios), self._steps_for(chances)
        offset = 1 / spreads[0, 0].clamp(min=1)
        axis = (self.temperatures + offset).log()
        # One direction lags above the true spread, and the other below it.
        slopes = ((spreads * axis.exp()).clamp(_FLATTEST, math.sqrt(dim)).prod(0) / steps).sqrt()
        ends = ((slopes[1:] + slopes[:-1]) / 2 * axis.diff()).cumsum(0)
        ends = torch.nn.functional.pad(ends / ends[-1], (1, 0))
        wanted = torch.linspace(0, 1, len(ends)).to(ends)
        axis, steps = (interpolated(wanted, ends, part) for part in (axis, steps))
        betas = self.temperatures.clone()
        betas[1:-1] = axis[1:-1].exp() - offset
        return Schedule(betas, steps)

    def doubled(self) -> "Schedule":
        """With a temperature between every two, if there is room."""
        if 2 * self.moves > _MOST_TEMPERATURES:
            return self
        places = torch.arange(2 * len(self.steps) - 1).to(self.steps)
        return Schedule(*(interpolated(places, places[::2], part) for part in self))

    def _steps_for(self, chances: Tensor) -> Tensor:
        rejected = 1 - torch.stack([chances[:, 0], chances[:, 1].flip(0)]).nanmean(0)
        rejected = torch.cat([rejected[:1], rejected, rejected[-1:]])
        reach = 1 + len(rejected) // _PARTS
        both = torch.stack([rejected, self.steps.log()])
        rejected, log_steps = avg_pool1d(both, 2 * reach + 1, 1, reach, count_include_pad=False)
        factors = ((_REJECTED / rejected) ** (1 / 3)).clamp(max=2)
        return (log_steps.exp() * factors).clamp(max=LONGEST_STEP)


def _spreads(log_ratios: Tensor) -> Tensor:
    """`[2, T + 1]`, from `[T, 2, B]` before each step. Each way ends where the other starts."""
    finite = log_ratios.where(log_ratios.isfinite(), math.nan)
    low, high = finite.nanquantile(finite.new_tensor(_RANKS), -1)
    forward, backward = ((high - low) / _RANKS_APART).nan_to_num(0).mT
    return torch.stack(
        [torch.cat([forward, backward[:1]]), torch.cat([forward[:1], backward.flip(0)])]
    )

"""What a run saw where it drew no samples, by which `reweight` knows if weight has moved there."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops.checks import no_validation
from torchmis.ops.shapes import Batch, first_entry, flatten_from, map_batch, rows_of

LogRatio = Callable[[Batch], Tensor]

_FAVOURED = 2.0  # the log-factor by which a change must prefer a place to the samples
_LEAST_SHARE = 0.01  # of Z, that matters however small the error
_OPEN = 1.0  # the fall of a normal's log-density, beyond which it has a sixth of its mass
_OUTSIDE = (-1.0, -0.05, 1.05, 2.0)  # places, where 0 and 1 are the ends of all that was seen
_MOST_COLUMNS = 64
_RUN_AGAIN = "Run the changed model itself."


class Outskirts(NamedTuple):
    """Points on rays out of the prior, `[m · n]` of them first, then modes and prior draws."""

    points: Batch
    log_shares: Tensor  # [B], of Z, that a mode at each could hold unseen
    log_priors: Tensor  # [m, n], along the rays

    def changed(self, log_ratios: Tensor, gain: float) -> "Outskirts":
        """With these added to the log prior, which adds `gain` to log Z."""
        along_rays = log_ratios[: self.log_priors.numel()].view_as(self.log_priors)
        log_shares = self.log_shares + log_ratios - gain
        return Outskirts(self.points, log_shares, self.log_priors + along_rays)

    def open_rays(self) -> Tensor:
        """`[m]`: those beyond whose end the prior has much mass."""
        return self.log_priors[:, -1] > self.log_priors.amax(1) - _OPEN


LookFurther = Callable[[Tensor, LogRatio], Outskirts]
"""Asks the likelihood further along some rays `[m]`, as far as the changed prior reaches."""


def moved_weight(
    known: Outskirts, further: LookFurther | None, log_ratio: Any, gain: float, error: float
) -> tuple[Outskirts, list[Finding]]:
    """The outskirts after a change that adds `gain` to log Z, and what they show."""

    def gains(points: Batch) -> Tensor:
        return _tried(log_ratio, points).nan_to_num(-math.inf, math.inf, -math.inf)

    def holds_mass(part: Outskirts, log_ratios: Tensor) -> bool:
        is_heavy = part.log_shares + log_ratios - gain > math.log(max(error, _LEAST_SHARE))
        return bool((is_heavy & (log_ratios - gain > _FAVOURED)).any())

    after = known.changed(log_ratios := gains(known.points), gain)
    is_moved, unseen = holds_mass(known, log_ratios), after.open_rays()
    if not is_moved and unseen.any():
        if further is None:
            text = "The new prior reaches where the run never looked, and its likelihood is gone."
            return after, [Finding(f"{text} {_RUN_AGAIN}")]
        far = further(unseen, gains)
        is_moved = holds_mass(far, gains(far.points))
    text = f"The change moves weight to where the run drew no samples. {_RUN_AGAIN}"
    return after, [Finding(text)] if is_moved else []


def wider_support(log_ratio: Any, best: Batch, seen: list[Batch]) -> list[Finding]:
    """Just outside all that was `seen`, a ratio of +inf shows a prior that was 0 and is not now."""
    named: dict[Any, Tensor] = best if isinstance(best, dict) else {None: best}
    trials = []
    for name, point in named.items():
        if not point.is_floating_point():
            continue
        parts = [flatten_from(one[name] if isinstance(one, dict) else one, 1) for one in seen]
        low, high = torch.cat(parts)[:, :_MOST_COLUMNS].aminmax(dim=0)
        places = low.lerp(high, low.new_tensor(_OUTSIDE)[:, None]).flatten()
        columns = torch.arange(len(places), device=low.device) % len(low)
        moved = point.flatten().repeat(len(places), 1).scatter(1, columns[:, None], places[:, None])
        trials.append(rows_of(named, [0] * len(places)) | {name: moved.view(-1, *point.shape[1:])})
    for trial in trials:
        if _tried(log_ratio, trial.get(None, trial)).isposinf().any():
            return [Finding(f"The new prior has mass where the old one had none. {_RUN_AGAIN}")]
    return []


def _tried(log_ratio: Any, points: Batch) -> Tensor:
    """At points that no sample came near. A failure there is no fault, and gives NaN."""
    first = first_entry(points)
    found = torch.full((len(first),), math.nan, dtype=torch.float64, device=first.device)
    failures = contextlib.suppress(ArithmeticError, IndexError, RuntimeError, ValueError)
    with failures, no_validation(), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        return torch.as_tensor(log_ratio(map_batch(torch.clone, points))).to(found).view_as(found)
    return found

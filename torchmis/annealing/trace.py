"""What happened at each temperature, and whether the moves did their job."""

import torch
from torch import Tensor

from torchmis.annealing.moves import Moved
from torchmis.annealing.path import Particles
from torchmis.estimators.findings import Finding, Summary
from torchmis.ops.logspace import effective_size
from torchmis.ops.shapes import flatten_from

_STUCK_ACCEPTANCE = 0.02
_STUCK_TRAVEL = 1e-3


class Trace:
    """Means over a block's replicates, at γ₁ … γ_T. Nothing moves at the last, which holds NaN."""

    def __init__(self, temperatures: Tensor) -> None:
        self.columns = {
            name: torch.full_like(temperatures[1:].detach(), torch.nan)
            for name in ("ess", "acceptance", "travel")
        }
        self.columns["temperature"] = temperatures[1:].detach()

    @torch.no_grad()
    def weights(self, step: int, log_weights: Tensor) -> None:
        """Record the effective sample size on arrival."""
        self.columns["ess"][step] = effective_size(log_weights).mean()

    @torch.no_grad()
    def moves(self, step: int, start: Particles, moved: Moved, alive: Tensor) -> None:
        """Record the acceptance rate, and the squared distance moved relative to the spread."""
        share = alive / alive.sum().clamp(min=1)
        self.columns["acceptance"][step] = (moved.acceptance * share).sum()
        before, after = (
            flatten_from(p.x, 2).flatten(0, 1).double() for p in (start, moved.particles)
        )
        travel = (after - before).square().mean(0) / (after - after.mean(0)).square().mean(0)
        self.columns["travel"][step] = travel.nan_to_num(0, 0).max()


def diagnose_moves(summary: Summary) -> list[Finding]:
    """Stuck moves waste the run without biasing it, so the weights decide if it is reliable."""
    acceptance, travel = (summary.trace[name][:-1].numpy() for name in ("acceptance", "travel"))
    stuck = int((acceptance < _STUCK_ACCEPTANCE).sum())
    if stuck > len(acceptance) // 4:
        text = (
            f"The moves do not move: acceptance is below {_STUCK_ACCEPTANCE:.0%} at {stuck} of "
            f"{len(acceptance)} temperatures. Lower step_size, or leave it at None to be tuned."
        )
        return [Finding(text, serious=False)]
    if len(travel) and travel.max() < _STUCK_TRAVEL:
        text = (
            "The moves do not move: they are accepted, but their steps are tiny. Raise "
            "step_size, or leave it at None to be tuned."
        )
        return [Finding(text, serious=False)]
    return []

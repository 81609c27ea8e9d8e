"""What happened at each temperature, and whether the moves did their job."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmis.annealing.moves import Moved
from torchmis.annealing.path import Particles, Path
from torchmis.estimators.findings import Finding, Summary
from torchmis.ops.logspace import effective_size, normalise
from torchmis.ops.shapes import flatten_from

_KNOTS = 128  # the most temperatures at which the curve and the travel are measured
_TRAVELLERS = 64  # particles
_STUCK_ACCEPTANCE = 0.02
_STUCK_TRAVEL = 1e-3


class Trace:
    """Means over a block's replicates, at β₁ … β_T. Nothing moves at the last, which holds NaN."""

    def __init__(self, temperatures: Tensor, path: Path, start: Particles, has_curve: bool) -> None:
        """Only the geometric path to the weighting's own denominator `has_curve`."""
        steps, self.path = len(temperatures) - 1, path
        self.knots = {math.ceil(steps * knot / _KNOTS) - 1 for knot in range(1, _KNOTS + 1)} | {0}
        self.rows: list[Tensor] | None = None
        self.lost: Tensor | None = None
        if has_curve and not torch.is_grad_enabled():
            self.rows = []
            self._add_row(temperatures[0], start, torch.full_like(start.log_own, -path.log_size))
        self.columns = {
            name: torch.full_like(temperatures[1:].detach(), torch.nan)
            for name in ("ess", "acceptance", "travel")
        }
        self.columns["temperature"] = temperatures[1:].detach()

    @property
    def audits(self) -> dict[str, Tensor]:
        """`[R, M, 4]`, of which `Curve` is made, and the shares `[R]` that were lost."""
        lost = {} if self.lost is None else {"lost": self.lost}
        return lost if self.rows is None else lost | {"curve": torch.stack(self.rows, 1)}

    @torch.no_grad()
    def losses(self, log_weights: Tensor, log_increments: Tensor) -> None:
        """Record the share of the weight that a step took to where the density is 0."""
        lost = (normalise(log_weights) * log_increments.isneginf()).sum(1)
        self.lost = lost if self.lost is None else self.lost + lost

    @torch.no_grad()
    def weights(self, step: int, particles: Particles, log_weights: Tensor) -> None:
        """Record the weights on arrival, whose sum is the estimate so far."""
        self.columns["ess"][step] = effective_size(log_weights).mean()
        if step in self.knots:
            self._add_row(self.columns["temperature"][step], particles, log_weights)

    def _add_row(self, beta: Tensor, particles: Particles, log_weights: Tensor) -> None:
        if self.rows is not None:
            self.rows.append(curve_row(self.path, beta, particles, log_weights))

    @torch.no_grad()
    def moves(self, step: int, start: Particles, moved: Moved, alive: Tensor) -> None:
        """Record the acceptance rate, and the squared distance moved relative to the spread."""
        share = alive / alive.sum().clamp(min=1)
        self.columns["acceptance"][step] = (moved.acceptance * share).sum()
        if step not in self.knots:
            return
        before, after = (
            flatten_from(p.x, 2).flatten(0, 1)[:_TRAVELLERS].double()
            for p in (start, moved.particles)
        )
        travel = (after - before).square().mean(0) / (after - after.mean(0)).square().mean(0)
        self.columns["travel"][step] = travel.nan_to_num(0, 0).max()


def curve_row(path: Path, beta: Tensor, particles: Particles, log_weights: Tensor) -> Tensor:
    """`[R, 4]`: β, each replicate's log Ẑ there, and the mean and variance of its log ratio."""
    ratios = particles.log_target - particles.log_denominator + path.log_size
    shares = normalise(log_weights.where(ratios.isfinite(), -math.inf))
    mean = (shares * (ratios := ratios.nan_to_num(0, 0, 0))).sum(1)
    variance = (shares * (ratios - mean[:, None]).square()).sum(1)
    return torch.stack([beta.expand_as(mean), log_weights.logsumexp(1), mean, variance], 1)


def diagnose_moves(summary: Summary) -> list[Finding]:
    """Stuck moves waste the run without biasing it, so the weights decide if it is reliable."""
    # What leaves the support forwards most likely does so backwards, and that is a bias.
    if "lost" in summary.audits and (lost := summary.audits["lost"].mean()) > summary.std_error / 2:
        text = (
            "The Transition steps to where the density is 0, so log_z may be too low by "
            f"{lost:.2g}. Keep its steps inside the support, both ways."
        )
        return [Finding(text)]
    acceptance, travel = (summary.trace[name][:-1].numpy() for name in ("acceptance", "travel"))
    stuck = int((acceptance < _STUCK_ACCEPTANCE).sum())
    if stuck > len(acceptance) // 4:
        text = (
            f"The moves do not move: acceptance is below {_STUCK_ACCEPTANCE:.0%} at {stuck} of "
            f"{len(acceptance)} temperatures. Lower step_size, or leave it at None to be tuned."
        )
        return [Finding(text, failed=False)]
    if len(travel) and np.nanmax(travel) < _STUCK_TRAVEL:
        text = (
            "The moves do not move: they are accepted, but their steps are tiny. Raise "
            "step_size, or leave it at None to be tuned."
        )
        return [Finding(text, failed=False)]
    return []

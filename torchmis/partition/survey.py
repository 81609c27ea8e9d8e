"""One small pilot walks the path, tunes the move, and measures the friction along the way.

A stretch of the path that gets n steps adds length² / n to the variance of a log-weight. Its length
is the spread of log(target / start) times the root of that value's autocorrelation time. So steps
are best shared out in proportion to length, and crowd where the move is slow.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move
from torchmis.annealing.pilot import TUNING_STEPS, Pilot, knots_for
from torchmis.annealing.plan import Plan
from torchmis.annealing.schedules import equally_long

_WATCHED = 10  # sweeps at each knot
_KEPT_EVERY = 16  # particles
FEWEST_KNOTS = 12


class Survey(NamedTuple):
    """A plan at the pilot's own temperatures, and the length of the path up to each."""

    plan: Plan
    lengths: np.ndarray
    x: Tensor  # [B, ...], where the pilot ended
    passed: Tensor  # [M, ...], a few of its points at each knot
    share: float = 1.0  # of the start, at which the target is above 0

    def to_state(self) -> dict[str, Any]:
        """Plain containers and tensors, for a checkpoint."""
        return {
            "temperatures": self.plan.temperatures,
            "scales": [metric.scale for metric in self.plan.metrics],
            "rest": (self.lengths.tolist(), self.x, self.passed, self.share),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], plan: Plan, metric: Metric) -> "Survey":
        """The inverse, given the plan and the metric before any tuning."""
        metrics = [metric._replace(scale=scale) for scale in state["scales"]]
        plan = plan._replace(temperatures=state["temperatures"], metrics=metrics)
        lengths, *rest = state["rest"]
        return cls(plan, np.array(lengths), *rest)

    @property
    def friction(self) -> float:
        """The variance of a log-weight, times the number of steps."""
        return float(self.lengths[-1]) ** 2

    def with_steps(self, steps: int) -> Plan:
        """A plan in which every step is as long."""
        knots = self.plan.temperatures[:-1].cpu().numpy()
        temperatures = equally_long(knots, self.lengths, steps).to(self.plan.temperatures)
        metrics = self.plan.metrics_at(temperatures)
        return self.plan._replace(temperatures=temperatures, metrics=metrics)


def sweep_of(move: Move, event_shape: torch.Size) -> int:
    """The steps after which a point has changed much. Ours crawl without a gradient."""
    return 1 if move.needs_gradient or not move.is_ours else math.ceil(event_shape.numel() / 4)


def knot_cost(move: Move, event_shape: torch.Size) -> int:
    """The calls for one particle at one knot."""
    return (TUNING_STEPS + 2 + _WATCHED * sweep_of(move, event_shape)) * move.calls


def survey(pilot: Pilot, plan: Plan, affordable: int) -> Survey:
    """With at most `affordable` knots."""
    knots, metrics, passed, speeds = [0.0], [], [], [pilot.spread(pilot.beta + 1)]
    for beta in knots_for(pilot, min(FEWEST_KNOTS, max(1, affordable)), affordable):
        knots.append(float(beta))
        metrics.append(pilot.advance(beta))
        speeds.append(_speed(pilot))
        passed.append(pilot.particles.x[0, ::_KEPT_EVERY].clone())
    # The geometric mean suits a speed that falls as 1 / β, and any other that is smooth.
    speed = np.array(speeds) + 1e-300
    lengths = np.cumsum([0, *(np.diff(knots) * np.sqrt(speed[1:]) * np.sqrt(speed[:-1]))])
    # A plan has no metric at its last temperature, so that one is repeated.
    temperatures = pilot.beta.new_tensor([*knots, 1.0])
    plan = plan._replace(temperatures=temperatures, metrics=metrics)
    return Survey(plan, lengths, pilot.particles.x.flatten(0, 1), torch.cat(passed))


def _speed(pilot: Pilot) -> float:
    """Length for each unit of β, from the scatter of the chains' means."""
    density, one = ParticleDensity(pilot.path, pilot.beta), pilot.beta.new_ones(())
    total, sweep = (
        torch.zeros_like(pilot.log_tempered),
        sweep_of(pilot.move, pilot.particles.x.shape[2:]),
    )
    for _ in range(_WATCHED):
        pilot.particles = pilot.move.run(density, pilot.particles, pilot.metric, sweep).particles
        total += pilot.path.log_weight(pilot.particles, one)
    pilot.log_tempered = density.log_weight(pilot.particles)
    total = total[total.isfinite()]
    return float(total.std()) * math.sqrt(sweep / _WATCHED) if len(total) > 1 else 0.0

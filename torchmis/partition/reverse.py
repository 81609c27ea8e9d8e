"""Reverse annealing (Grosse, Ghahramani and Adams 2015), for checks that need no forward weights.

A chain that goes back shows the weight that its way would have had forwards. From exact draws,
the mean of the reciprocals is 1/Z. From any point at all, a weight far above Z shows a phase that
the forward run reaches too seldom to have measured.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.gibbs import move_labels
from torchmis.annealing.modified import ModifiedAIS
from torchmis.annealing.path import Particles, Path
from torchmis.annealing.plan import Plan
from torchmis.annealing.smc import Population, reweight, smc_step
from torchmis.annealing.trace import curve_row
from torchmis.estimators.base import Task
from torchmis.ops.logspace import effective_size, zero_if_undefined
from torchmis.ops.shapes import first_entry
from torchmis.results.curve import Curve
from torchmis.results.result import Result

_DEVIATIONS, _BOUND_ERRORS = 4.0, 3.0


class Forward(NamedTuple):
    """A finished forward run."""

    task: Task
    estimator: ModifiedAIS
    plan: Plan
    result: Result
    variance: float  # of one chain's log-weight

    def path(self, replicates: int) -> Path:
        """With fresh labels and draws."""
        return self.estimator.draw_path(self.task, replicates, self.plan)

    def excess(self, log_weights: Tensor) -> Tensor:
        """By how much each reverse chain outweighs what chance allows."""
        allowed = self.variance / 2 + _DEVIATIONS * math.sqrt(self.variance) + 1
        return log_weights - self.result.log_z - allowed


def placed(path: Path, x: Tensor) -> Particles:
    """Particles at `x[R, N, ...]`, with labels that suit them at the target."""
    one = x.new_ones((), dtype=torch.float64)
    particles, has_labels = path.start(one, x), path.draws.keys.shape[1] > 1
    return move_labels(ParticleDensity(path, one), particles) if has_labels else particles


def reverse_log_weights(forward: Forward, path: Path, particles: Particles) -> Tensor:
    """`[R, N]`: each chain's log-weight, on the scale of log Z."""
    curve = forward.result.curve
    assert curve is not None
    ((_, population),) = deque(_way_back(forward.plan, path, particles), maxlen=1)
    # No chain can see, from inside the target's support, what share of the start lies there.
    log_share = curve.log_z[1] - curve.temperatures[1] * curve.mean[1]
    return zero_if_undefined(log_share - population.log_weights)


def reverse_curve(forward: Forward, result: Result, replicates: int) -> Curve:
    """At the forward curve's temperatures, from the samples and the log Z of a better result."""
    curve = forward.result.curve
    assert curve is not None
    path, knots = forward.path(replicates), set(curve.temperatures.tolist())
    x = first_entry(result.resample(replicates * forward.task.num_samples)).to(path.draws.x)
    offset = result.log_z - math.log(forward.task.num_samples)
    rows = [
        curve_row(path, beta, population.particles, population.log_weights + offset)
        for beta, population in _way_back(forward.plan, path, placed(path, x.view_as(path.draws.x)))
        if float(beta) in knots
    ]
    back = Curve.pooled(torch.stack(rows[::-1], 1))
    return back._replace(std_error=(back.std_error.square() + result.std_error**2).sqrt())


def _way_back(plan: Plan, path: Path, particles: Particles) -> Iterator[tuple[Tensor, Population]]:
    """The population at each temperature, from 1 down to 0."""
    log_tempered = path.log_weight(particles, plan.temperatures[-1])
    population = Population(particles, torch.zeros_like(log_tempered), log_tempered)
    yield plan.temperatures[-1], population
    for density, metric in reversed(list(zip(plan.densities(path), plan.metrics, strict=True))):
        kernel = partial(plan.move.run, density, metric=metric, steps=plan.move.steps)
        population = smc_step(path, population, density.beta, kernel).population
        yield density.beta, population
    yield plan.temperatures[0], reweight(path, population, plan.temperatures[0])


def bounds_from(forward: Forward, draws: Tensor, replicates: int) -> tuple[float, float, float]:
    """A lower and an upper bound on log Z, and by how much their gap exceeds what chance allows."""
    path, result = forward.path(replicates), forward.result
    count = replicates * forward.task.num_samples
    rows = torch.randperm(len(draws), device=draws.device).repeat(math.ceil(count / len(draws)))
    particles = placed(path, draws[rows[:count]].view_as(path.draws.x))
    log_weights = reverse_log_weights(forward, path, particles).flatten()
    log_weights = log_weights[log_weights.isfinite()]  # the labels of a replicate may miss a draw
    if not len(log_weights):
        return result.log_z - _BOUND_ERRORS * result.std_error, math.inf, 0.0
    upper = math.log(len(log_weights)) - float((-log_weights).logsumexp(0))
    seen = 1 / float(effective_size(-log_weights)) - 1 / len(log_weights)
    foreseen = math.expm1(min(forward.variance, 20)) / len(log_weights)
    error = math.sqrt(max(seen, foreseen) + result.std_error**2)
    gap = max(upper - result.log_z - _DEVIATIONS * error, float(forward.excess(log_weights).max()))
    return result.log_z - _BOUND_ERRORS * result.std_error, upper + _BOUND_ERRORS * error, gap

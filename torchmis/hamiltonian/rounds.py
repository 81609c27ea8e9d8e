"""Annealing from the reference to the posterior and back, joined by Bennett's acceptance ratio.

In a round the chains move on, copies of them go backwards, and draws of the reference go forwards.
The two sets of weights obey Crooks's relation (2000) whatever the schedule, so rounds of all
lengths are pooled.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.annealing.smc import Population, reweight, smc_step
from torchmis.estimators.multistate import solve_multistate
from torchmis.hamiltonian.agreement import disagreement, moments_of
from torchmis.hamiltonian.path import Draws, Particles, Path, Persistent
from torchmis.hamiltonian.schedule import Schedule
from torchmis.hamiltonian.warm_up import CHAINS, Ensemble
from torchmis.model.model import Model
from torchmis.ops.portable import median
from torchmis.ops.shapes import map_fields, select, stacked
from torchmis.settings import FALSE_ALARM, FAR_TOO_HIGH

_MOST_ROUNDS = 16  # in one batch
_FIELDS = 2  # of d numbers, for which a particle needs as much memory as a point
_WIDEST_GAP = 2.0  # between the two medians; it is also the variance of a log-weight
_BURN_IN = 0.2  # of the steps
_KEPT = 2048  # draws of one stage
_STUDENT = math.sqrt(15 / 13)  # as for any run that stops once its error is small


class Stage(NamedTuple):
    """R rounds of one length."""

    forward: Tensor  # [R, N], log-weights
    backward: Tensor  # [R, N], the log-weights that the same paths would have had forwards
    steps: int  # of annealing, in each chain's rounds
    moves: int  # of each chain
    moments: Tensor  # [2, N, d + 1], see `disagreement`
    x: Tensor  # [n, N, d], evenly spaced states of the chains
    log_p: Tensor  # [n, N]
    chains: Draws  # [N], their last
    schedule: Schedule  # as the rounds have tuned it

    @property
    def next_schedule(self) -> Schedule:
        """Twice as long, if the gap was too wide by more than the error of two medians."""
        error = math.sqrt(math.pi * _WIDEST_GAP / self.forward.numel())
        return self.schedule.doubled() if self.gap > _WIDEST_GAP + error else self.schedule

    @property
    def gap(self) -> float:
        """Between the weights of the two directions, where those are not 0."""
        ahead = self.forward[self.forward.isfinite()]
        behind = median(self.backward.flatten(), 0)
        return float(behind - median(ahead, 0)) if len(ahead) else math.inf


class Ratio(NamedTuple):
    """What the stages after the burn-in give."""

    log_z: float
    error: float
    overlap: float  # the number of paths that might have gone either way
    disagreements: Tensor  # [d + 1]
    each: Tensor  # [N], the estimate of each chain, to first order
    stages: Sequence[Stage]

    @property
    def moves(self) -> int:
        """Of each chain."""
        return sum(stage.moves for stage in self.stages)

    @property
    def steps(self) -> int:
        """Of annealing, in each chain's rounds."""
        return sum(stage.steps for stage in self.stages)

    @property
    def has_outliers(self) -> bool:
        """Forward weights above all the backward ones add up to about 1, unless mass was missed."""
        forward = torch.cat([stage.forward for stage in self.stages])
        highest = max(float(stage.backward.max()) for stage in self.stages)
        return bool((forward[forward > highest] - self.log_z).exp().sum() > 1 / FALSE_ALARM)


def round_calls(ensemble: Ensemble, schedule: Schedule, spacing: int) -> float:
    """On average."""
    return CHAINS * (1 + 2 * schedule.moves + spacing * ensemble.move_calls)


def run_stage(
    model: Model, ensemble: Ensemble, chains: Draws, schedule: Schedule, spacing: int, rounds: int
) -> Stage:
    """So many rounds, each `spacing` moves of the chains after the last. They anneal in batches."""
    path, moves, steps = ensemble.path(model), rounds * spacing, rounds * schedule.moves
    level = median(path.place(ensemble.chains).log_ratio, 0)
    stride = math.ceil(CHAINS * moves / model.sample_size(_KEPT, 16 * model.dim))
    size = min(_MOST_ROUNDS, model.capacity(2 * CHAINS * (_FIELDS * model.dim + schedule.moves)))
    state, trajectories = path.place(chains), ensemble.trajectories(moves)
    weights, kept, moments = [], [], level.new_zeros(())
    for first in range(0, rounds, size):
        starts = []
        for _ in range(min(size, rounds - first)):
            for _ in range(spacing):
                state = path.sample(state, ensemble.steps, *trajectories.pop()).particles
                moments = moments + moments_of(state, level) / moves
                kept += [] if len(trajectories) % stride else [(state.point, state.log_p)]
            starts.append(state)
        log_weights, ends, schedule = _both_ways(path, ensemble, stacked(starts), schedule)
        state = _exchanged(state, log_weights[1, -1], ends, log_weights[0])
        weights.append(log_weights)
    x, log_p = map(torch.stack, zip(*kept, strict=True))
    forward, backward = torch.cat(weights, 1)
    return Stage(forward, backward, steps, moves, moments, x, log_p, state.draws, schedule)


def _both_ways(
    path: Path, ensemble: Ensemble, starts: Particles, schedule: Schedule
) -> tuple[Tensor, Particles, Schedule]:
    """The log-weights `[2, R, N]`, the forward ends, and the schedule as these runs tune it."""
    particles = stacked([path.visit(torch.randn_like(starts.x)), starts])
    betas, steps = (torch.stack([part, part.flip(0)], 1)[..., None, None] for part in schedule)
    duration = ensemble.leaps * median(ensemble.steps, 0)
    kernel = Persistent(path, duration, torch.randn_like(particles.x))
    population = Population(particles, 0 * betas[0], path.log_weight(particles, betas[0]))
    log_ratios, chances = [particles.log_ratio], []
    for beta, step, before in zip(betas[1:-1], steps[1:-1], steps[:-2], strict=True):
        move = partial(kernel, beta=beta, step=step, before=before)
        population, *_, moved = smc_step(path, population, beta, move)
        log_ratios.append(population.particles.log_ratio)
        is_alive = population.log_weights > -math.inf
        chances.append((moved.acceptance * is_alive).sum((1, 2)) / is_alive.sum((1, 2)))
    forward, backward = reweight(path, population, betas[-1]).log_weights
    tuned = schedule.tuned(torch.stack(log_ratios).flatten(2), torch.stack(chances), path.model.dim)
    return torch.stack([forward, -backward]), select(population.particles, 0), tuned


def _exchanged(chains: Particles, backward: Tensor, ends: Particles, forward: Tensor) -> Particles:
    """Each chain chooses by weight among itself and the `ends[R, N]` of its forward runs.

    That keeps the posterior (Andrieu, Doucet and Holenstein 2010), and crosses between any modes
    that the reference spans. A rule that treats all alike leaves an outlier for `has_outliers`.
    """
    log_weights = torch.cat([backward[None], forward])
    best, second = log_weights.topk(2, 0).values
    lots = log_weights - torch.empty_like(log_weights).exponential_().log()
    chosen = lots.argmax(0) * (best - second < FAR_TOO_HIGH)
    columns = torch.arange(len(chosen), device=chosen.device)
    return map_fields(lambda own, new: torch.cat([own[None], new])[chosen, columns], chains, ends)


def bennett(stages: Sequence[Stage]) -> Ratio:
    """A chain's rounds are correlated, so the error comes from the scatter between chains."""
    total = sum(stage.steps for stage in stages)
    while sum(stage.steps for stage in stages[1:]) >= (1 - _BURN_IN) * total:
        stages = stages[1:]
    weights = torch.cat([torch.stack([stage.forward, stage.backward]) for stage in stages], 1)
    # Each run's own state has 0, so that a vast weight rounds nothing away.
    table = torch.block_diag(-weights[1].view(-1, 1), weights[0].view(-1, 1))
    states = (torch.arange(len(table), device=table.device) < len(table) // 2).long()
    log_z = solve_multistate(lambda: [(table, states)], table.new_full((2,), len(table) / 2)).log_z
    shares = (weights - log_z.diff()).sigmoid()
    overlap = (shares * (1 - shares)).sum()
    between = CHAINS * shares.sum((0, 1)).var() / overlap**2
    independent = 1 / overlap - 2 / shares[0].numel()  # Bennett's own variance
    error = _STUDENT * float(between.nan_to_num(0).maximum(independent).sqrt())
    moves = sum(stage.moves for stage in stages)
    moments = torch.stack([stage.moments * stage.moves for stage in stages]).sum(0) / moves
    # As for any estimate, equal weights say nothing of a region too small to have been hit.
    # Without any overlap, log Z still lies between the two sets.
    error = min(max(error, 1 / shares[0].numel()), float(weights.nan_to_num(0, 0, 0).std()) + 1)
    each = log_z.diff() + CHAINS * (shares.sum((0, 1)) - len(shares[0])) / overlap.clamp(min=1)
    return Ratio(float(log_z.diff()), error, float(overlap), disagreement(moments), each, stages)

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
from torchmis.hamiltonian.path import Draws, Particles, Path, Persistent, varied
from torchmis.hamiltonian.warm_up import CHAINS, Ensemble
from torchmis.model.model import Model
from torchmis.ops.portable import median
from torchmis.ops.shapes import stacked
from torchmis.settings import FALSE_ALARM

_FIRST_LENGTH = 2  # of the path, in trajectories
_MOST_TEMPERATURES = 8192
_MOST_ROUNDS = 16  # in one batch
_FIELDS = 2  # of d numbers, for which a particle needs as much memory as a point
_WIDEST_GAP = 2.0  # between the two medians; it is also the variance of a log-weight
_RANKS, _RANKS_APART = (0.1, 0.9), 2.56  # that measure a spread, and in deviations of a normal
_FLATTEST = 0.05  # of the path, so that no part of it is left without temperatures
_BURN_IN = 0.2  # of the steps
_KEPT = 2048  # draws of one stage
_STUDENT = math.sqrt(15 / 13)  # as for any run that stops once its error is small


class Stage(NamedTuple):
    """R rounds on one schedule of T steps."""

    temperatures: Tensor  # [T + 1]
    forward: Tensor  # [R, N], log-weights
    backward: Tensor  # [R, N], the log-weights that the same paths would have had forwards
    spreads: Tensor  # [2, T + 1], of log(posterior / reference) on each way, at each temperature
    moves: int  # of each chain
    moments: Tensor  # [2, N, d + 1], see `disagreement`
    x: Tensor  # [n, N, d], evenly spaced states of the chains
    log_p: Tensor  # [n, N]
    chains: Draws  # [N], their last

    @property
    def steps(self) -> int:
        """Of annealing, in each chain's rounds."""
        return len(self.forward) * (len(self.temperatures) - 2)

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


def next_temperatures(stages: Sequence[Stage], ensemble: Ensemble) -> Tensor:
    """At equal lengths of the path (Syed et al. 2022), and twice as many if the gap was wide.

    Lengths are measured against log(β + offset), since a wall of the posterior is felt at every
    scale of β. On that axis no path is steeper than a change of scale in every coordinate.
    """
    if not stages:
        count = math.ceil(_FIRST_LENGTH * ensemble.leaps)
        return torch.linspace(0, 1, count + 1).to(ensemble.steps).square()
    last, steepest = stages[-1], math.sqrt(ensemble.chains.x.shape[1])
    offset = 1 / last.spreads[0, 0].clamp(min=1)
    axis = (last.temperatures + offset).log()
    slopes = (last.spreads * axis.exp()).clamp(_FLATTEST, steepest).mean(0)
    lengths = (slopes[1:] + slopes[:-1]) / 2 * axis.diff()
    count = min(len(lengths) * (1 + (last.gap > _WIDEST_GAP)), _MOST_TEMPERATURES)
    ends = lengths.cumsum(0)
    wanted = ends[-1] * torch.arange(1, count, device=ends.device) / count
    index = torch.searchsorted(ends, wanted)
    inner = axis[index + 1].lerp(axis[index], (ends[index] - wanted) / lengths[index])
    return torch.cat([last.temperatures[:1], inner.exp() - offset, last.temperatures[-1:]])


def round_calls(ensemble: Ensemble, temperatures: Tensor, spacing: int) -> float:
    """On average."""
    return CHAINS * (2 * len(temperatures) - 3 + spacing * ensemble.leaps)


def run_stage(
    model: Model, ensemble: Ensemble, chains: Draws, betas: Tensor, spacing: int, rounds: int
) -> Stage:
    """So many rounds, each `spacing` moves of the chains after the last. They anneal in batches."""
    path, moves = ensemble.path(model), rounds * spacing
    level = median(path.place(ensemble.chains).log_ratio, 0)
    stride = math.ceil(CHAINS * moves / model.sample_size(_KEPT, 16 * model.dim))
    size = min(_MOST_ROUNDS, model.capacity(2 * CHAINS * (_FIELDS * model.dim + len(betas))))
    state, leaps = path.place(chains), varied(ensemble.leaps, moves)
    weights, spreads, kept, moments = [], [], [], betas.new_zeros(())
    for first in range(0, rounds, size):
        starts = []
        for _ in range(min(size, rounds - first)):
            for _ in range(spacing):
                state = path.sample(state, ensemble.steps, leaps.pop()).particles
                moments = moments + moments_of(state, level) / moves
                kept += [] if len(leaps) % stride else [(state.point, state.log_p)]
            starts.append(state)
        log_weights, log_ratios = _both_ways(path, ensemble, stacked(starts), betas)
        weights.append(log_weights)
        spreads.append(_spreads(log_ratios.flatten(2)))
    x, log_p = map(torch.stack, zip(*kept, strict=True))
    forward, backward = torch.cat(weights, 1)
    return Stage(betas, forward, backward, spreads[0], moves, moments, x, log_p, state.draws)


def _both_ways(
    path: Path, ensemble: Ensemble, starts: Particles, betas: Tensor
) -> tuple[Tensor, Tensor]:
    """The log-weights `[2, R, N]`, and the log ratios `[T, 2, R, N]` before each step."""
    particles = stacked([path.visit(torch.randn_like(starts.x)), starts])
    rows = torch.stack([betas, betas.flip(0)], 1)[..., None, None]
    kernel = Persistent(path, ensemble.steps, ensemble.leaps, torch.randn_like(particles.x))
    population = Population(particles, 0 * rows[0], path.log_weight(particles, rows[0]))
    log_ratios = particles.log_ratio.repeat(len(rows) - 1, 1, 1, 1)
    for index, beta in enumerate(rows[1:-1], 1):
        population = smc_step(path, population, beta, partial(kernel, beta=beta)).population
        log_ratios[index] = population.particles.log_ratio
    forward, backward = reweight(path, population, rows[-1]).log_weights
    return torch.stack([forward, -backward]), log_ratios


def bennett(stages: Sequence[Stage]) -> Ratio:
    """A chain's rounds are correlated, so the error comes from the scatter between chains."""
    total = sum(stage.steps for stage in stages)
    while sum(stage.steps for stage in stages[1:]) >= (1 - _BURN_IN) * total:
        stages = stages[1:]
    weights = torch.cat([torch.stack([stage.forward, stage.backward]) for stage in stages], 1)
    table = torch.nn.functional.pad(weights.view(-1, 1), (1, 0))
    states = (torch.arange(len(table), device=table.device) >= len(table) // 2).long()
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


def _spreads(log_ratios: Tensor) -> Tensor:
    """`[2, T + 1]`, from `[T, 2, B]` before each step. Each way ends where the other starts."""
    finite = log_ratios.where(log_ratios.isfinite(), math.nan)
    low, high = finite.nanquantile(finite.new_tensor(_RANKS), -1)
    forward, backward = ((high - low) / _RANKS_APART).nan_to_num(0).mT
    return torch.stack(
        [torch.cat([forward, backward[:1]]), torch.cat([forward[:1], backward.flip(0)])]
    )

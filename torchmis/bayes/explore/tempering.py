"""Tempering with local moves, shaped by a Gaussian mixture that is refitted at each temperature.

It finds mass where the density is low: plateaus, the mouths of funnels, wide skirts and long
curved tails, none of which a summit's curvature shows. It can lose a narrow mode.
"""

import itertools
import math
from collections.abc import Iterator

import torch

from torchmis.bayes.densities.em import moments
from torchmis.bayes.densities.gaussians import Gaussians, free_parameters, log_total
from torchmis.bayes.densities.growth import refit
from torchmis.bayes.densities.moves import metropolis, wander
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.densities.scores import match_scores
from torchmis.bayes.explore.exploration import Exploration, Search
from torchmis.bayes.explore.prior_draws import PRIOR_DRAWS
from torchmis.bayes.explore.smc import run_smc
from torchmis.bayes.model.model import Model, Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.shapes import choose

_PARTICLES = 600
_SWEEPS, _FINAL_SWEEPS = 2, 10


class _FittedMoves:
    """A jump to a fresh draw from the fit, and then local moves."""

    def __init__(self) -> None:
        self.fit: Gaussians | None = None
        self.step_size: float | None = None

    def __call__(self, model: Model, points: Points, beta: float) -> list[Points]:
        sample = Sample.of(points.x, points.log_likelihood)
        few = model.traits.differentiable and len(points.x) < 2 * free_parameters(model.dim)
        fit = self.fit or moments(sample, model.periods)
        fit = fit if few else refit(model, fit, sample, power=beta)
        walk = wander(model, fit, _jump(model, fit, points, beta), beta, self.step_size)
        states = list(itertools.islice(walk, _FINAL_SWEEPS if beta == 1 else _SWEEPS))
        if few:
            pairs = zip(*((state.points.x, state.slope) for state in states), strict=True)
            fit = match_scores(fit, *map(torch.cat, pairs))
        self.fit, self.step_size = fit, states[-1].step_size
        return [state.points for state in states[len(states) // 4 :]]


def _jump(model: Model, fit: Gaussians, old: Points, beta: float) -> Points:
    size, device = len(old.x), old.x.device
    labels = systematic_indices(fit.log_mass, size)[torch.randperm(size, device=device)]
    cube = torch.rand(size, model.dim + 1, dtype=old.x.dtype, device=device)
    new = model.evaluate(model.wrap(fit.draw(labels, cube)))
    new_weight, old_weight = (
        points.log_density(beta) - log_total(fit.log_densities(points.x) + fit.log_mass[:, None])
        for points in (new, old)
    )
    return choose(metropolis(new_weight - old_weight), new, old)


def temper(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Temper with local moves."""
    size = max(16, min(math.ceil(_PARTICLES * model.effort), model.room(4 * model.dim)))
    return run_smc("tempering", model, exploration, size, _FittedMoves())


def _is_needed(_: Model, exploration: Exploration) -> bool:
    shown = any(visit.source == PRIOR_DRAWS for visit in exploration.visits)
    return exploration.summits_mislead and not shown


TEMPERING = Search("tempering", _is_needed, temper)

"""Looking for modes beyond the prior's draws, where the likelihood alone leads."""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.model.model import Model, Points
from torchmis.ops.floats import ROUNDING
from torchmis.ops.shapes import map_fields, select
from torchmis.search import rays
from torchmis.search.bfgs import bfgs_start, bfgs_step
from torchmis.search.derivatives import CONVERGED, log_p_at
from torchmis.search.exploration import Exploration, Search
from torchmis.search.optimise import LEADS, optimise_from
from torchmis.settings import ENOUGH_HITS

_WIDENING = 1e-3  # the power of the prior, which makes it 30 times as wide
_STARTS, _MOST_STEPS = 4, 40  # of the optimisation under that prior
_NUDGE = 1e-9  # relative: too small for any true curvature to show
_NOISES = 10  # deviations of the likelihood's own noise, that a second difference may reach
_APART = 2.0  # deviations of the prior, by which a coordinate must have moved to count


@dataclasses.dataclass(frozen=True)
class _Widened(Model):
    """The same likelihood under a far wider prior."""

    def evaluate(self, x: Tensor, floor: Tensor | None = None) -> Points:
        points = super().evaluate(x)
        return points._replace(log_prior=_WIDENING * points.log_prior)

    def evaluate_with_gradient(
        self, x: Tensor, beta: float = 1.0, floor: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        points, grad = super().evaluate_with_gradient(x, beta / _WIDENING)
        return points._replace(log_prior=_WIDENING * points.log_prior), _WIDENING * grad


def look_beyond(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Send out rays. From where they rise, optimise the likelihood, and then the posterior."""
    origin, found = _rays(model, exploration)
    risen = rays.rises(found)
    is_false = risen.masked_scatter(risen, _is_rounding(model, exploration, found.x[risen]))
    log_likelihood = found.log_likelihood.masked_fill(is_false.any(1, keepdim=True), -math.inf)
    found = found._replace(log_likelihood=log_likelihood)
    yield (exploration := exploration._replace(rays=(origin, found)))
    log_likelihood, best = found.log_likelihood.where(rays.rises(found), -math.inf).max(1)
    risen = log_likelihood.topk(min(_STARTS, int(log_likelihood.isfinite().sum()))).indices
    if not len(risen):
        return
    starts = found.x[risen, best[risen]]
    ends = _likelihood_peaks(model, exploration, starts)
    # Each coordinate may be better off with the prior or with the data.
    far = ((ends[0] - origin.x[0]).abs() > _APART * model.traits.spread).diag()
    far = far[far.any(1)][: LEADS // 2]
    mixed = [ends[0].where(far, origin.x), origin.x.where(far, ends[0])] if len(far) > 1 else []
    starts, before = torch.cat([starts, ends, *mixed]), exploration.modes
    starts = starts[~_is_rounding(model, exploration, starts)]
    exploration = optimise_from(model, exploration, starts)
    modes = exploration.modes
    is_new = before.containing(model, modes.x, modes.log_p) < 0
    if not _is_rounding(model, exploration, modes.x[is_new]).any():
        # A mode that was led to was not found by luck, and so says nothing of others.
        yield exploration._replace(modes=modes._replace(hits=modes.hits + ENOUGH_HITS * is_new))


def _is_rounding(model: Model, exploration: Exploration, x: Tensor) -> Tensor:
    """`[B]`: where the density is an artefact. Far out, sums cancel, and optimisers seek that."""
    nudged = x[:, None] * (1 + _NUDGE * x.new_tensor([[-1], [0], [1]]))
    log_p = log_p_at(dataclasses.replace(model, forgives=True), nudged)
    jitter = log_p.diff(n=2)[:, 0].abs().nan_to_num(0, 0) + ROUNDING * log_p[:, 1].clamp(min=0)
    return jitter > 1 + _NOISES * exploration.noise_level


def _rays(model: Model, exploration: Exploration) -> tuple[Points, Points]:
    """Their origin `[1]`, and the points on them."""
    draws, modes, spread = exploration.draws, exploration.modes, model.traits.spread
    origin, root = select(draws, draws.log_density().argmax()[None]), spread.diag()
    if len(modes.x):
        origin, root = select(modes.points, slice(1)), modes.factors[0]
    # At a mode the likelihood's gradient is opposite to the prior's. This follows it along a ridge.
    pull = ((origin.x - draws.x.mean(0)) / spread.square()) @ root @ root.mT
    ways = rays.directions(rays.unbounded(model.space), spread, pull)[0]
    ways = ways[torch.randperm(len(ways), device=ways.device)[: model.capacity(model.dim)]]

    def evaluate(_: Tensor, x: Tensor) -> Points:
        points = model.evaluate(x.flatten(0, 1))
        return map_fields(lambda part: part.unflatten(0, x.shape[:2]), points)

    return origin, rays.follow(evaluate, origin.x.expand_as(ways), model.reach * ways)


def _likelihood_peaks(model: Model, exploration: Exploration, starts: Tensor) -> Tensor:
    """Highest first. One that runs out of reach is on a tail, and is left where it began."""
    spread = model.traits.spread
    widened = _Widened(model.space, model.journal, model.traits, forgives=True)
    widened = dataclasses.replace(widened, noise_level=exploration.noise_level)
    state = bfgs_start(widened, starts, spread.diag().expand(len(starts), -1, -1))
    for _ in range(_MOST_STEPS):
        is_lost = ((state.x - starts) / spread).abs().amax(1) > rays.RADII[-1]
        if (is_lost | (state.grad.square().sum(1) < CONVERGED)).all():
            break
        state = bfgs_step(widened, state)
    order = state.log_p.masked_fill(is_lost, -math.inf).argsort(descending=True)
    return state.x.where(~is_lost[:, None], starts)[order]


def _is_needed(model: Model, _: Exploration) -> bool:
    """A hierarchy's shared values have a pseudo-prior, and only an approximate likelihood."""
    return model.width == model.dim and bool(rays.unbounded(model.space).any())


BEYOND = Search("rays beyond the prior", _is_needed, look_beyond)

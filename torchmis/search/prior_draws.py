"""Draws from the prior, which every search starts from."""

import contextlib
import dataclasses
import math
from typing import TypeVar

import torch
from torch import Tensor

from torchmis.densities.sample import Sample
from torchmis.model.model import Model, Traits
from torchmis.model.probe import probe
from torchmis.ops.shapes import concatenated, map_fields, select
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import GIVEN, Exploration, PilotSample
from torchmis.search.optimise import LEADS

AnyModel = TypeVar("AnyModel", bound=Model)

PRIOR_DRAWS = "draws from the prior"

# A region with 1% of the prior escapes this many draws once in 2,000 runs.
_FIRST_DRAWS = 768
_PIECES = 3  # of those, for a checkpoint, since they are a large part of a short run
_SHARE, _PACING = 0.25, 8  # of the limit on calls at most, and the draws that show the pace
_FEWEST_ALIVE, _MOST_DRAWS = (
    32,
    2**20,
)  # starts for the optimisations, and the draws to look for them in


def begin(
    model: Model, starts: Tensor | None = None, given: Tensor | None = None
) -> tuple[Traits, Exploration]:
    """Draw until enough points have a likelihood above 0, and probe the model at them.

    `starts` are for optimisations, and `given` are the user's draws of the posterior.
    """
    exploration, traits = Exploration.blank(model), model.traits
    size = min(math.ceil(_FIRST_DRAWS * model.effort), int(_SHARE * model.account.calls_left()))
    try:
        # The first few show the pace, which a limit on time needs to know.
        if model.account.max_seconds < math.inf:
            exploration = with_draws(model, exploration, min(size, _PACING))
        exploration = with_draws(model, exploration, max(_PACING, size - exploration.num_draws))
        while len(exploration.draws.x) < min(_FEWEST_ALIVE, size // 2):
            if exploration.num_draws > min(_MOST_DRAWS * model.effort, model.account.calls_left()):
                break
            exploration = with_draws(model, exploration, exploration.num_draws)
        if len(exploration.draws.x):
            # A marginal is smooth, and has neither gradients nor angles.
            traits = probe(model, exploration.draws) if model.is_whole else traits
    except LimitReachedError as limit:
        exploration = exploration.stopped(f"{limit} ran out while drawing from the prior")
    angular = with_traits(model, traits)
    x = model.space.convert(exploration.draws.x, angular.space)
    draws = exploration.draws._replace(x=x, log_prior=angular.log_prior(x) if len(x) else x[:, 0])
    starts = None if starts is None else model.space.convert(starts, angular.space)
    exploration = exploration._replace(draws=draws, starts=starts)
    if given is not None:
        with contextlib.suppress(LimitReachedError):
            exploration = _with_given(
                angular, exploration, model.space.convert(given, angular.space)
            )
    return traits, exploration


def _with_given(model: Model, exploration: Exploration, x: Tensor) -> Exploration:
    """They are a sample to fit to, and some are optimised from, in case one has its own mode."""
    order = torch.randperm(len(x), device=x.device)
    points = model.evaluate(x[order[: max(1, int(_SHARE * model.account.calls_left()))]])
    if not len((points := select(points, points.log_density().isfinite())).x):
        raise ValueError(
            "the posterior density is 0 at all of draws, so they are not of this model"
        )
    pilot = PilotSample(GIVEN, Sample.of(points.x, points.log_likelihood))
    return exploration._replace(pilots=(pilot,), starts=points.x[:LEADS])


def with_traits(model: AnyModel, traits: Traits) -> AnyModel:
    """The model in the coordinates of the exploration."""
    return dataclasses.replace(model, traits=traits).in_natural(traits.periods > 0).above(-math.inf)


def with_draws(model: Model, exploration: Exploration, size: int) -> Exploration:
    """With `size` more draws, of which as many are kept as memory allows."""
    parts, capacity = [exploration.draws], max(_FIRST_DRAWS, model.capacity(model.dim))
    for start in range(0, size, capacity):
        x = model.space.sample(min(capacity, size - start))
        # A black box may have workers to fill.
        whole = exploration.num_draws > _PACING or model.journal.run.function.box is not None
        pieces = x.chunk(1 if whole else _PIECES)
        points = concatenated([model.evaluate(piece) for piece in pieces])
        alive = points.log_density().isfinite()
        parts.append(select(points, alive))
    draws = concatenated(parts)
    total = exploration.num_draws + size
    if len(draws.x) > capacity:
        total, draws = (
            total * capacity // len(draws.x),
            map_fields(lambda part: part[-capacity:], draws),
        )
    return exploration._replace(draws=draws, num_draws=total)

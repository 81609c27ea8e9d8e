"""Keeping what the searches saw away from the samples, for `Result.reweight`."""

import dataclasses
import math

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate
from torchmis.model.model import Model, Points
from torchmis.ops.floats import NEGLIGIBLE_LOG
from torchmis.ops.shapes import Batch, concatenated, indices_of, map_fields, rows_of, select
from torchmis.results.outskirts import LogRatio, Outskirts
from torchmis.results.result import Result
from torchmis.search import rays
from torchmis.search.exploration import Exploration
from torchmis.settings import ENOUGH_HITS, FEWEST_POINTS

_MOST_RAYS = 132  # all of them, up to 64 dimensions


def with_outskirts(
    result: Result, model: Model, exploration: Exploration, estimate: Estimate
) -> Result:
    """Rays within a pseudo-prior say nothing of the user's own, so such a model has none."""
    if not (len(exploration.draws.x) and len(estimate.sample.x)) or model.reach < 1:
        return result
    pool, some = estimate.pool, slice(FEWEST_POINTS)
    others = concatenated([select(exploration.modes.points, some), select(exploration.draws, some)])
    none = map_fields(lambda part: part[:0, None].repeat_interleave(rays.FIRST_RADII, 1), others)
    origin, found = exploration.rays or (select(others, slice(1)), none)
    found = select(found, slice(_MOST_RAYS))
    best = select(others, others.log_density().argmax()[None])

    def outskirts(lines: Points, others: Points) -> Outskirts:
        # Where the likelihood rises, it may go on to be as high as at the best mode.
        raised = lines.log_likelihood.maximum(best.log_likelihood)
        lines = lines._replace(log_likelihood=raised.where(rays.rises(lines), lines.log_likelihood))
        first = map_fields(lambda part: part[:, : rays.FIRST_RADII].flatten(0, 1), lines)
        later = map_fields(lambda part: part[:, rays.FIRST_RADII :].flatten(0, 1), lines)
        points = concatenated([first, select(later, later.log_density().isfinite()), others])
        x = model.space.convert(points.x, pool.model.space)
        log_weights = pool.log_weights(Points(x, pool.model.log_prior(x), points.log_likelihood))
        log_shares = points.log_density() - best.log_density()
        log_draws = log_shares + result.log_z - log_weights + math.log(estimate.num_draws)
        log_shares = log_shares.masked_fill(log_draws > math.log(ENOUGH_HITS), -math.inf)
        values = model.space.decode(points.x)[0]
        return Outskirts(values, log_shares, lines.log_prior[:, : rays.FIRST_RADII])

    def further(chosen: Tensor, log_ratio: LogRatio) -> Outskirts:
        ways = (found.x[chosen, 0] - origin.x) / rays.RADII[0]
        x = origin.x + ways.new_tensor(rays.RADII)[:, None] * ways[:, None]
        values, log_prior = model.space.decode(x.flatten(0, 1))
        changed = (log_prior + log_ratio(values)).view(x.shape[:2])
        asked = indices_of((changed - changed.amax(1, True) > NEGLIGIBLE_LOG).flatten())
        answers = _likelihood_at(model, rows_of(values, asked))
        log_likelihood = torch.full_like(log_prior, -math.inf).index_put((asked,), answers)
        lines = Points(x, log_prior.view_as(changed), log_likelihood.view_as(changed))
        return outskirts(lines, select(others, slice(0)))

    return dataclasses.replace(result, outskirts=outskirts(found, others), look_further=further)


@torch.no_grad()
def _likelihood_at(model: Model, values: Batch) -> Tensor:
    return model.journal.run.function.leniently(values)

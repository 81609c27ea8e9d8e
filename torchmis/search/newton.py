"""Newton's method finishes the optimisations, and measures the shapes of their local modes.

BFGS learns a shape slowly, and on a thin ridge it stops short or loses its way. A measured
curvature costs more for each step, but it does not depend on the way so far.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import triangular
from torchmis.model.model import Model
from torchmis.ops.shapes import choose, concatenated, indices_of, select
from torchmis.search.bfgs import floor_of_a_step
from torchmis.search.curvature import along, measure
from torchmis.search.derivatives import SMOOTH, least_gain, log_p_at
from torchmis.search.iterations import Landscape
from torchmis.search.local_modes import SHORT_OF_THE_TOP, LocalModes
from torchmis.settings import FAR_TOO_HIGH

_MOST_STEPS = 40  # a straight ridge takes under ten, and a thin curved one is left to `ravines`
# Steps that may gain nothing while the right scale is found, without noise and with it.
_SCALING_STEPS = {False: 5, True: 10}
_RADII, _SHORTEST = 10, 0.003  # tried at once, from a whole step down to this share of one
_CLEARANCES = (0.25, 1, 4, 16)  # from a discontinuity, in the steps that met it
_NEAR_A_BOUND = 2.5  # a standard coordinate, which leaves 0.6% of the range
_OFF_THE_BOUND = 3.0  # beyond which differences have no room
_INWARD = (1, 0.85, 0.7, 0.55, 0.4)  # factors of a standard coordinate


def group_size(model: Model) -> int:
    """How many curvatures can be measured at once."""
    return model.capacity(model.dim**2 * (1 if model.traits.differentiable else model.dim))


def finish(landscape: Landscape, known: LocalModes, iterates: LocalModes) -> LocalModes:
    """The known modes, with their new hits, and the others at which these iterates end."""
    model, size = landscape.model, group_size(landscape.model)
    for start in range(0, len(iterates.x), size):
        group = iterates.select(slice(start, start + size))
        known, ends = _ascend(landscape, known, _off_the_bounds(landscape, group))
        # Newton's own steps may do the same, so those get one more try.
        moved = _off_the_bounds(landscape, ends)
        if (again := (moved.x != ends.x).any(1)).any():
            known, more = _ascend(landscape, known, moved.select(again))
            ends = concatenated([ends.select(~again), more]).distinct(model)
        known = known.plus(model, ends._replace(factors=triangular(ends.factors)))
    return known


def _ascend(
    landscape: Landscape, known: LocalModes, iterates: LocalModes
) -> tuple[LocalModes, LocalModes]:
    model, ends, before = landscape.model, [], torch.full_like(iterates.log_p, torch.inf)
    patience = _SCALING_STEPS[model.noise_level > SMOOTH]
    for remaining in reversed(range(_MOST_STEPS)):
        iterates, rise, scaled = newton_step(model, iterates)
        # A steady pace is that of a curved ridge, and says how far an optimisation will get.
        steady = (rise <= before) & (2 * rise > before)
        hopeless = iterates.log_likelihood + rise * remaining < landscape.least
        lost = hopeless & (steady | ~iterates.are_stuck(model))
        creeps = steady & (rise < SHORT_OF_THE_TOP) & (iterates.log_likelihood > landscape.least)
        iterates = iterates._replace(smooth=iterates.smooth | creeps)
        stalled = (rise < least_gain(model, iterates.log_p)) | lost | creeps
        over = stalled & (scaled | (remaining < _MOST_STEPS - patience)) | (not remaining)
        known, iterates = known.plus_hits(model, iterates.folded(landscape.symmetry))
        ends.append(iterates.select(over & (iterates.hits > 0)))
        if not len(going := indices_of(~over & (iterates.hits > 0))):
            break
        iterates, before = iterates.select(going), rise[going]
    return known, concatenated(ends).distinct(model)


def _off_the_bounds(landscape: Landscape, iterates: LocalModes) -> LocalModes:
    """Near a bound each of Newton's steps only doubles the distance, and noise can hide that gain.

    So each such coordinate is scanned inward. A doubtful iterate on a thin ridge is moved even if
    it falls: a steep gradient has driven it there, beside which the prior's fall is nothing.
    """
    model, x = landscape.model, iterates.x
    rows, columns = ((x.abs() > _NEAR_A_BOUND) & model.bounded).nonzero().mT
    if not len(rows):
        return iterates
    is_doubtful = ~iterates.smooth | (iterates.log_likelihood < landscape.least)
    is_driven = is_doubtful & iterates.are_thin(model)
    values = x[rows, columns, None] * x.new_tensor(_INWARD)
    scans = x[rows, None].repeat(1, len(_INWARD), 1)
    scans.scatter_(2, columns.view(-1, 1, 1).expand_as(values[..., None]), values[..., None])
    best = values.gather(1, log_p_at(model, scans).argmax(1, keepdim=True))[:, 0]
    best = best.clamp(-_OFF_THE_BOUND, _OFF_THE_BOUND).where(is_driven[rows], best)
    inward = x.index_put((rows, columns), best)
    inward = inward.where((inward != x).any(1, keepdim=True), torch.nan)  # which costs no call
    moved = iterates._replace(**model.evaluate(inward)._asdict())
    rose = moved.log_p > iterates.log_p + least_gain(model, iterates.log_p)
    return choose(rose | (is_driven & moved.log_p.isfinite()), moved, iterates)


def newton_step(
    model: Model, iterates: LocalModes, is_optimised: bool = True
) -> tuple[LocalModes, Tensor, Tensor]:
    """The iterates, how far each rose, and whether its curvature was on the right scale."""
    roots, grad, scaled, inward = measure(
        model, iterates.x, iterates.log_p, iterates.factors, is_optimised
    )
    level = grad.square().sum(1) / 2 < least_gain(model, iterates.log_p)
    iterates = iterates._replace(factors=triangular(roots), smooth=level)
    if level.all():
        return iterates, torch.zeros_like(iterates.log_p), scaled

    # A step that is cut along the wide axes alone still lands on a straight ridge.
    spread = model.traits.spread[:, None]
    axes, widths, turn = torch.linalg.svd(roots / spread)
    newton = widths * (turn @ grad[..., None])[..., 0]
    longest = newton.abs().amax(1)[:, None, None]
    shares = torch.linspace(0, 1, _RADII, dtype=grad.dtype, device=grad.device)
    shortest = _SHORTEST * longest.clamp(max=1)
    radii = longest * (shortest / longest) ** shares[:, None]
    scaled_down = newton[:, None] * _SHORTEST ** shares[1::2, None]
    steps = torch.cat([newton[:, None].clamp(-radii, radii), scaled_down], 1) @ (spread * axes).mT
    if inward.isfinite().any():
        # The top may lie beyond a cliff, and then only steps that keep clear of it slide along.
        clear = steps[:, ::2, None] + steps.new_tensor(_CLEARANCES)[:, None] * inward[:, None, None]
        steps = torch.cat([steps, clear.flatten(1, 2)], 1)
    x, stretch = along(model, iterates.x, steps)
    if is_optimised:
        floor = floor_of_a_step(model, iterates.log_prior)
    else:  # nothing yet leads out of the prior, where solvers are slow
        floor = iterates.log_prior.clamp(max=model.traits.rare) - model.dim - FAR_TOO_HIGH
    floor = floor.masked_fill(level, torch.inf)
    tried = model.evaluate(x.flatten(0, 1), floor.repeat_interleave(x.shape[1]))
    best = tried.log_density().view(x.shape[:2]).argmax(1)
    best += x.shape[1] * torch.arange(len(best), device=best.device)
    factors = stretch.flatten(0, 1)[best, :, None] * iterates.factors
    moved = iterates._replace(**select(tried, best)._asdict(), factors=factors)
    rise = (moved.log_p - iterates.log_p).clamp(min=0)
    moved = moved._replace(smooth=rise < least_gain(model, moved.log_p))
    return choose(rise > 0, moved, iterates), rise, scaled

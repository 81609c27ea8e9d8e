"""Which of the prior's draws to optimise from: those that the known modes explain least."""

import torch
from torch import Tensor

from torchmis.model.model import Model, Points
from torchmis.ops.shapes import by_pieces, select
from torchmis.search.exploration import Exploration
from torchmis.search.optimise import tests_starts

# The ranked starts of a batch, and those at most if ranking does not pay. The rest are random,
# since a ranking can favour one basin throughout.
_RANKED_SHARE, _RANKED = 0.75, 36


def choose_starts(
    model: Model, exploration: Exploration, size: int, used: Tensor, several: bool
) -> Points:
    """Draws that are not among `used[B, d]`: first by surprise, or else the highest, then by lot.

    A narrow mode seldom lifts a draw. It takes over where the known ones fall away, as at a cliff,
    so the most surprising draws of either sign alternate.
    """
    draws = exploration.draws
    fresh = ~torch.isin(draws.x[:, 0], used[:, 0])
    ranked = int(_RANKED_SHARE * size)
    if len(exploration.modes.x):
        excess = surprise_of_draws(model, exploration)
        if not (several and _ranking_pays(model, exploration, excess)):
            ranked = min(ranked, _RANKED)
        order = excess[fresh].argsort(descending=True)
        order = torch.stack([order, order.flip(0)], 1).flatten()[: len(order)]
    else:
        order = draws.log_density()[fresh].argsort(descending=True)
        ranked = min(ranked, _RANKED) // 3
    rest = order[ranked:]
    order = torch.cat([order[:ranked], rest[torch.randperm(len(rest), device=rest.device)]])
    return select(select(draws, fresh), order[:size])


def _ranking_pays(model: Model, exploration: Exploration, excess: Tensor) -> bool:
    """Not if a start costs only a test, nor if the known modes explain the draws poorly."""
    if model.traits.differentiable:
        return bool(excess.std() < 1)
    return not tests_starts(model, exploration)


def surprise_of_draws(model: Model, exploration: Exploration) -> Tensor:
    """How much higher each draw is than others that lie as far from the known local modes.

    A draw in the basin of an unknown mode stands out, so one call can spare an optimisation.
    """
    natural, draws = model.flattened(), exploration.draws
    modes = exploration.modes.converted(model, natural)
    x = model.space.convert(draws.x, natural.space)
    x = x if exploration.symmetry is None else exploration.symmetry.fold(x)
    top, laplace = modes.log_p.max(), modes.laplace(natural)
    log_p, size = modes.log_p[:, None], model.capacity(len(modes.x))
    nearest = by_pieces(lambda part: (log_p - laplace.distances(part) / 2).amax(0), size, x)
    return surprise(top - nearest, top - natural.log_prior(x) - draws.log_likelihood)


def surprise(expected: Tensor, found: Tensor) -> Tensor:
    """`[..., B]`: the residuals of a regression, in logs, of the depths found on those expected."""
    logs = (part.clamp(min=0).log1p().nan_to_num(0, 0) for part in (expected, found))
    expected, found = (part - part.mean(-1, keepdim=True) for part in logs)
    slope = (expected * found).sum(-1, keepdim=True) / expected.square().sum(-1, keepdim=True)
    return expected * slope.nan_to_num(0) - found

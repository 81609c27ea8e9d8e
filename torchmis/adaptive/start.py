"""The first proposal, from all that the searches found, carried into the chosen coordinates."""

import functools

from torch import Tensor

from torchmis.adaptive.coordinates import most_normal, natural_where_narrow, optional
from torchmis.adaptive.laplace import weighty, widened, with_mirrors
from torchmis.adaptive.proposal import Proposal
from torchmis.adaptive.shares import Entry, with_families
from torchmis.densities.em import moments
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.model.model import Model, floor_below
from torchmis.model.symmetry import evened
from torchmis.search.exploration import Exploration, PilotSample
from torchmis.settings import FAR_TOO_HIGH

_SEEDS = 24  # the local modes from which the Gaussian mixture grows
# The first share and the least share of each standing family.
_GUESS, _LAPLACE, _WIDENED = (0.5, 0.1), (1.0, 0.06), (0.15, 0.03)


def start_from(
    model: Model, natural: Tensor, exploration: Exploration, earlier: Proposal | None
) -> tuple[Model, list[Entry], Proposal]:
    """The model in these coordinates, the families that always stay, and a proposal of them."""
    inner, symmetry = model.in_natural(natural), exploration.symmetry
    guesses = [guess.converted(model.space, inner.space) for guess in exploration.guesses]
    standing = [Entry(guess._replace(periods=inner.periods), *_GUESS) for guess in guesses]
    seeds, reached = [], []
    if len(exploration.modes.x):
        modes = exploration.modes.converted(model, inner)
        laplace = weighty(inner, modes.select(modes.log_mass.isfinite())).laplace(inner)
        mirrored = with_mirrors(laplace, symmetry)
        standing += [Entry(mirrored, *_LAPLACE), Entry(widened(inner, laplace), *_WIDENED)]
        seeds.append(mirrored.heaviest(_SEEDS))
        reached.append(inner.log_prior(laplace.means))

    pilots = _useful_pilots(exploration)
    # The points of the rounds are in the history.
    samples = [pilot.sample.converted(model, inner) for pilot in pilots if pilot.fit is None]
    fits = [pilot.fit for pilot in pilots if pilot.fit is not None and symmetry is None]
    seeds += [fit.converted(model.space, inner.space) for fit in fits]
    if earlier is not None and earlier.mixture is not None:
        before = earlier.seen_from(model)
        seeds.append(earlier.mixture.converted(before.space, inner.space))
        samples += [] if earlier.sample is None else [earlier.sample.converted(before, inner)]
    sample = Sample.pooled(samples) if samples else None
    if sample is not None:
        sample = sample._replace(x=sample.x if symmetry is None else symmetry.fold(sample.x))
        seeds += [moments(sample, inner.periods)] if earlier is None else []
        reached.append(inner.log_prior(sample.x[sample.typical()]))

    floor = min([inner.floor, *(floor_below(part[part.isfinite()]) for part in reached)])
    proposal = with_families(inner, Proposal.of_the_prior(inner.above(floor)), standing)._replace(
        symmetry=symmetry,
        mixture=functools.reduce(Gaussians.plus, seeds) if seeds else None,
        sample=sample,
        irregular=earlier is not None and earlier.irregular,
        overlapping=exploration.overlapping,
    )
    return inner, standing, proposal


def choose_natural(model: Model, exploration: Exploration) -> Tensor:
    """`[d]`: the coordinates that suit the latest pilot sample, or else the local modes."""
    pilots, modes, natural = _useful_pilots(exploration), exploration.modes, model.natural
    if not exploration.modes_mislead:
        natural = natural_where_narrow(model, modes.select(slice(_SEEDS)).laplace(model))
    if exploration.natural is not None and pilots and pilots[-1].fit is not None:
        natural = exploration.natural
    elif pilots and (lines := optional(model)[1]).any():
        sample = pilots[-1].sample
        options = [natural, natural & ~lines, natural | lines]
        natural = most_normal(model, sample, moments(sample), options)
    return evened(natural, exploration.symmetry or exploration.overlapping)


def _useful_pilots(exploration: Exploration) -> list[PilotSample]:
    """A search whose own log Z is far below the best has lost the mass."""
    known = [pilot.log_z for pilot in exploration.pilots if pilot.log_z is not None]
    if not exploration.modes_mislead:
        known.append(exploration.laplace_log_z)
    return [
        pilot
        for pilot in exploration.pilots
        if len(pilot.sample.x) and (pilot.log_z is None or pilot.log_z > max(known) - FAR_TOO_HIGH)
    ]

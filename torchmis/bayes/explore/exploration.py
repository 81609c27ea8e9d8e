"""All that the searches have learnt, in standard coordinates with plain angles."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.model.frozen import storable
from torchmis.bayes.model.model import Model, Points
from torchmis.bayes.model.symmetry import Symmetry


@storable
class Visit(NamedTuple):
    """A rough sample of the posterior, and who drew it."""

    source: str
    sample: Sample
    log_z: float | None = None  # the source's own estimate, if it has one


@storable
class Exploration(NamedTuple):
    """What one search hands to the next."""

    draws: Points  # of the prior, with a likelihood above 0
    num_draws: int  # how many were made to get those
    summits: Summits
    symmetry: Symmetry | None = None
    visits: tuple[Visit, ...] = ()
    guesses: tuple[Gaussians, ...] = ()  # fits that came from elsewhere
    wanted: tuple[str, ...] = ()  # searches that a later step asks for, even if they have run
    done: tuple[str, ...] = ()
    stalls: tuple[str, ...] = ()  # why any step ended early


class Search(NamedTuple):
    """One way to look for mass. If a limit interrupts it, what it last yielded is kept."""

    name: str
    is_needed: Callable[[Model, Exploration], bool]
    run: Callable[[Model, Exploration], Iterator[Exploration]]

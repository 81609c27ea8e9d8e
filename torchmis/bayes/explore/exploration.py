"""All that the searches have learned, in standard coordinates with plain angles."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.model.frozen import storable
from torchmis.bayes.model.model import Model, Points
from torchmis.bayes.model.symmetry import Symmetry

# By Markov's inequality, an unbiased estimate is this log-factor too high in under 1% of runs.
FAR_TOO_HIGH = 5.0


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
    unfinished: tuple[str, ...] = ()  # searches that a limit cut short

    @property
    def rough_log_z(self) -> float:
        """The mean likelihood of the prior's draws, which is unbiased but usually far too low."""
        return float(self.draws.log_likelihood.logsumexp(0)) - math.log(max(1, self.num_draws))

    @property
    def laplace_log_z(self) -> float:
        """The mass around the summits and their copies."""
        copies = 0.0 if self.symmetry is None else self.symmetry.log_copies
        return float(self.summits.log_mass.logsumexp(0)) + copies

    @property
    def summits_mislead(self) -> bool:
        """Whether the mass is elsewhere: at cliffs, on plateaus, or in the mouth of a funnel."""
        summits = self.summits
        if not len(summits.x) or summits.log_mass.softmax(0)[~summits.smooth].sum() > 0.5:
            return True
        return self.rough_log_z > self.laplace_log_z + FAR_TOO_HIGH


class Search(NamedTuple):
    """One way to look for mass. If a limit interrupts it, what it last yielded is kept."""

    name: str
    is_needed: Callable[[Model, Exploration], bool]
    run: Callable[[Model, Exploration], Iterator[Exploration]]

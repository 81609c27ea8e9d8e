"""What a failed check has to say, and what it offers for a cure."""

from collections.abc import Callable
from typing import NamedTuple

from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.integrate.rounds import Estimate
from torchmis.bayes.model.frozen import storable
from torchmis.bayes.model.model import Model

_ALWAYS_MATTERS = 0.1  # a share of Z, however loose the tolerance


@storable
class Doubt(NamedTuple):
    """A reason not to trust an estimate."""

    text: str  # what was seen, and what to do
    leads: Sample | None = None  # points that the pool served badly, in its coordinates
    searches: tuple[str, ...] = ()  # that may find what is missing
    slack: float | None = None  # if the estimate may stand, by how much to widen its error bar


Check = Callable[[Model, Exploration, Estimate], Doubt | None]


def serious(doubts: tuple[Doubt, ...]) -> list[Doubt]:
    """Those that no wider error bar can settle."""
    return [doubt for doubt in doubts if doubt.slack is None]


def matters(model: Model, estimate: Estimate) -> float:
    """The share of Z that must not go missing: about one error bar."""
    return min(max(model.tolerance, estimate.result.std_error), _ALWAYS_MATTERS)

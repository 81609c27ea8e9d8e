"""The components that are fitted to a sample, and offered for a place in the pool."""

from typing import NamedTuple

from torch import Tensor

from torchmis.bayes.densities.em import moments
from torchmis.bayes.densities.gaussians import Gaussians, free_parameters
from torchmis.bayes.densities.growth import refit
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.densities.scores import match_scores
from torchmis.bayes.fit.curved import fit_curved
from torchmis.bayes.fit.product import fit_product
from torchmis.bayes.fit.quadratic import fit_quadratic
from torchmis.bayes.fit.shares import Entry, Kind
from torchmis.bayes.model.model import Model

KINDS: tuple[Kind, ...] = (fit_quadratic, fit_product, fit_curved)
"""What is fitted beside the Gaussian mixture."""

_LOSES, _SURVIVES = 0.02, 0.25  # shares of the pool
_MOST_LOSSES = 2  # in a row, after which a kind is not worth the time that fitting it takes
_SMALL_MIXTURE = 12


class Offer(NamedTuple):
    """Families on offer, with the Gaussian mixture first."""

    entries: tuple[Entry, ...] = ()
    losses: tuple[int, ...] = (0,) * len(KINDS)

    @classmethod
    def of(cls, mixture: Gaussians) -> "Offer":
        """The mixture alone."""
        return cls((Entry(mixture, 1.0, 0.1),))


def refit_mixture(
    model: Model,
    before: Gaussians | None,
    sample: Sample,
    earned: list[float],
    scores: tuple[Tensor, Tensor] | None = None,
) -> Gaussians:
    """`earned` are the shares of the last offer, and `scores` are points and slopes at them."""
    mixture = before or moments(sample, model.periods)
    few = sample.ess < 4 * free_parameters(model.dim) and mixture.size == 1
    if scores is not None and few and model.traits.differentiable and model.periods is None:
        return match_scores(mixture, *scores)
    # A large mixture that loses to the other kinds would only take time to grow.
    grow = not earned or earned[0] > _SURVIVES or mixture.size < _SMALL_MIXTURE
    return refit(model, mixture, sample, grow)


def next_offer(
    model: Model, mixture: Gaussians, sample: Sample, last: Offer, earned: list[float]
) -> Offer:
    """The mixture, new families of each kind, and the best of the last if it did very well."""
    results, losses = list(zip(earned, last.entries, strict=True)), []
    entries = list(Offer.of(mixture).entries)
    for kind, count in zip(KINDS, last.losses, strict=True):
        shares = [share for share, entry in results if entry.kind is kind]
        losses.append(0 if sum(shares) > _LOSES else count + bool(shares))
        if losses[-1] < _MOST_LOSSES:
            entries += [Entry(family, 0.3, kind=kind) for family in kind(model, sample)]
    for share, best in sorted(results, key=lambda pair: pair[0])[-1:]:
        entries += [Entry(best.family, share / 2, kind=best.kind)] * (share > _SURVIVES)
    return Offer(tuple(entries), tuple(losses))

"""The next candidates at the posterior, from all the rounds and chains so far."""

from functools import partial

from torch import Tensor

from torchmis.adaptive.candidates import (
    KINDS,
    Candidates,
    next_candidates,
    refit_mixture,
    with_tail_kernels,
)
from torchmis.adaptive.copies import fit_copies
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import Proposal
from torchmis.densities.sample import OUTLIERS, Sample, clipped
from torchmis.model.model import Model, floor_below

_CLIPPED = 0.25  # times the root of the number of points
_KEPT_POINTS = 24_000  # of chains; more would only slow the fits
_REGULAR = 3  # Gaussians, which are enough for any shape whose tails hold no surprise
_WARMTH = (
    1.2  # the deviation that warming adds to the log-weights, which keeps a quarter of the ESS
)
_WARMEST = 0.5  # the power of the density that it takes off at most


def refitted(
    model: Model,
    proposal: Proposal,
    history: History,
    last: Candidates,
    scores: tuple[Tensor, Tensor] | None = None,
) -> tuple[Proposal, Candidates]:
    """`scores` are points and the gradients at them."""
    drawn = history.sample()
    drawn = drawn._replace(x=proposal.fold(drawn.x))
    log_weights = clipped(drawn.log_weights, round(_CLIPPED * len(drawn.x) ** 0.5))
    parts = [Sample.of(drawn.x, drawn.log_likelihood, log_weights)] if history.rounds else []
    sample = Sample.pooled(parts if proposal.sample is None else [*parts, proposal.sample])
    mixture = refit_mixture(model, proposal.mixture, _warmed(model, sample), last, scores)
    copies = [] if proposal.overlapping is None else [partial(fit_copies, proposal.overlapping)]
    candidates = next_candidates(model, (*KINDS, *copies), mixture, sample, last)
    candidates = with_tail_kernels(candidates, drawn) if history.rounds else candidates
    floor = min(proposal.floor, floor_below(model.log_prior(sample.x[sample.typical()])))
    irregular = proposal.irregular or mixture.size > _REGULAR
    return proposal._replace(mixture=mixture, floor=floor, irregular=irregular), candidates


def with_sample(model: Model, proposal: Proposal, sample: Sample) -> Proposal:
    """With more points that are not in the history, such as the states of chains."""
    pooled = sample if proposal.sample is None else Sample.pooled([sample, proposal.sample])
    return proposal._replace(sample=pooled.thinned(model.sample_size(_KEPT_POINTS, model.dim)))


def _warmed(model: Model, sample: Sample) -> Sample:
    """Weighted for a lower power of the posterior, so that a fit spends more on the tails."""
    log_p, weights = sample.points(model).log_density(), sample.log_weights.exp()
    log_p = log_p - weights @ log_p
    tilt = (_WARMTH * (weights @ log_p.square()).rsqrt()).nan_to_num(0).clamp(max=_WARMEST)
    log_weights = clipped(sample.log_weights - tilt * log_p, count=OUTLIERS)
    return Sample.of(sample.x, sample.log_likelihood, log_weights)

"""The rounds of `evidence` for many targets at once. A target leaves the batch when it is done.

Each round fits a pool to the latest points under the balance heuristic, at the highest power β of
the likelihood that they allow. The estimate comes from fresh draws of the last pool.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.reach import BOUNDED
from torchmis.densities.gaussians import Gaussians, free_parameters
from torchmis.densities.sample import clipped, highest_beta
from torchmis.each import pools
from torchmis.each.audit import audited
from torchmis.each.pools import STRATA
from torchmis.each.replicates import Replicates, RowDesign, replicate_rows
from torchmis.each.targets import Estimates, Targets
from torchmis.model.model import Points
from torchmis.ops.floats import TINY_ROOT
from torchmis.ops.logspace import effective_size, independent_error, zero_if_undefined
from torchmis.ops.shapes import concatenated, select
from torchmis.settings import PAYS

_WINDOW, _USEFUL = 5, 4  # the rounds whose points are kept, and how many they are worth at most
_MOST_COMPONENTS = 24  # a target that needs more is left to `evidence`
_SMALLEST_ROUND, _DRAWS_EACH = 512, 12  # draws, and those for each parameter of a component
_FEWEST_ROUNDS = 8  # that a limit on calls must leave room for
_FIRST_SINGLE = 0.3  # the share of the single Gaussian, before any has been fitted
_CLIPPED, _OUTLIERS = 0.1, 8  # the highest weights: of the ESS for a β, and for the shares
_MOST_ROUNDS, _FEWEST_AT_POSTERIOR, _MOST_AT_POSTERIOR = 40, 2, 6  # for one target
_FIT_SHARE = 1 / 8  # the ESS that a fit needs, in rounds
_CHECKED_ESS = 400  # that an estimate needs, however loose the tolerance
_POOR_FIT = 8.0  # the variance of a weight, above which a pool is likely to have gaps


class _Drawn(NamedTuple):
    """One round."""

    points: Points
    fits: Gaussians | None  # or the prior
    log_denominator: Tensor  # [G, n, rounds]: of n q at these points, for each round in the window

    def rows(self, index: Tensor) -> "_Drawn":
        fits = self.fits and select(self.fits, index)
        return _Drawn(select(self.points, index), fits, self.log_denominator[index])


def round_size(targets: Targets) -> int:
    """The draws of a round, for each target."""
    allowed = targets.account.max_calls / len(targets.rows) / _FEWEST_ROUNDS
    return STRATA * max(1, int(min(_full_round(targets.dim), allowed) // STRATA))


def numbers_each(dim: int) -> int:
    """In the largest tensors that one target needs."""
    return _WINDOW * _full_round(dim) * (_MOST_COMPONENTS + free_parameters(dim))


def _full_round(dim: int) -> int:
    return max(_SMALLEST_ROUND, _DRAWS_EACH * free_parameters(dim))


class _Batch(NamedTuple):
    """The targets that are still being fitted."""

    which: Tensor
    history: list[_Drawn]
    single: Tensor  # the fitted share of the single Gaussian
    variance: Tensor  # of a weight, in the last round
    settled: Tensor  # the rounds so far at the posterior itself

    def rows(self, index: Tensor) -> "_Batch":
        history = [part.rows(index) for part in self.history]
        return _Batch(self.which[index], history, *(part[index] for part in self[2:]))


class _Finished(NamedTuple):
    """Targets that have an estimate."""

    which: Tensor
    too_high: Tensor  # the log-weight of a point that it would not have drawn
    fits: Gaussians


def by_rounds(targets: Targets) -> Estimates:
    """An estimate for each target whose rounds reach the posterior."""
    found, size = targets.nothing(), round_size(targets)
    if not targets.account.affords(2 * size * len(targets.rows)):
        return found
    batch, finished = _from_the_prior(targets, 2 * size), list[_Finished]()
    for _ in range(_MOST_ROUNDS if len(batch.which) else 0):
        fits, beta = _fitted(targets, batch)
        # Another round pays while the estimate would take several rounds' draws.
        is_cheap = _draws_for(targets, batch.variance) < PAYS * size
        ready = batch.settled >= torch.where(is_cheap, _FEWEST_AT_POSTERIOR, _MOST_AT_POSTERIOR)
        ready |= not targets.account.affords(PAYS * size * len(ready))
        if ready.any():
            done = batch.rows(ready)
            estimate, last = _estimated(targets, done.which, select(fits, ready), done.history)
            found, finished = found.put(done.which, estimate), [*finished, last]
        if ready.all():
            break
        batch = batch._replace(settled=batch.settled + (beta == 1))
        batch = _after_a_round(targets, batch.rows(~ready), select(fits, ~ready))
    if not finished:
        return found
    which, too_high = (torch.cat(parts) for parts in list(zip(*finished, strict=True))[:2])
    fits = concatenated([part.fits for part in finished])

    def is_missed(places: Tensor, at: Points) -> Tensor:
        log_weights = at.log_density() - pools.log_density(select(fits, places), at)
        return log_weights > too_high[places, None]

    return found.put(which, audited(targets, which, select(found, which), is_missed))


def _from_the_prior(targets: Targets, size: int) -> _Batch:
    """Those targets whose likelihood is above 0 at some draw."""
    which = torch.arange(len(targets.rows), device=targets.rows.device)
    points = targets.evaluate(which, targets.from_prior(len(which), size))
    ones = torch.ones_like(points.log_prior[:, 0])
    batch = _Batch(
        which, _with_round([], points, None), _FIRST_SINGLE * ones, math.inf * ones, 0 * which
    )
    return batch.rows(points.log_likelihood.isfinite().any(1))


def _fitted(targets: Targets, batch: _Batch) -> tuple[Gaussians, Tensor]:
    """Each target's pool, and the inverse temperature that it is for."""
    (x, _, log_likelihood), log_base = _pooled(batch.history)
    log_base = log_base.where(log_likelihood.isfinite(), -math.inf)
    log_likelihood, ess = (
        log_likelihood.nan_to_num(neginf=-1 / TINY_ROOT),
        _FIT_SHARE * round_size(targets),
    )
    beta = highest_beta(log_likelihood, log_base, 0.0, ess, math.ceil(_CLIPPED * ess))
    log_weights = clipped(log_base + beta[:, None] * log_likelihood, ess=ess)
    supported = int(ess * min(len(batch.history) + 1, _USEFUL)) // free_parameters(targets.dim)
    count = min(_MOST_COMPONENTS, max(2, supported))
    return pools.fitted(x, log_weights, count, batch.single), beta


def _after_a_round(targets: Targets, batch: _Batch, fits: Gaussians) -> _Batch:
    size = round_size(targets)
    points = targets.evaluate(batch.which, pools.draw(fits, targets, size))
    history = _with_round(batch.history, points, fits)
    log_weights = zero_if_undefined(points.log_density() - history[-1].log_denominator[..., -1])
    single = pools.single_share(fits, points.x, clipped(log_weights, _OUTLIERS))
    variance = size / effective_size(log_weights) - 1
    return batch._replace(history=history, single=single, variance=variance)


def _with_round(history: list[_Drawn], points: Points, fits: Gaussians | None) -> list[_Drawn]:
    def log_term(at: Points, by: Gaussians | None, size: int) -> Tensor:
        return (at.log_prior if by is None else pools.log_density(by, at))[..., None] + math.log(
            size
        )

    history, size = history[1 - _WINDOW :], points.x.shape[1]
    older = [
        part._replace(
            log_denominator=torch.cat(
                [part.log_denominator[..., -len(history) :], log_term(part.points, fits, size)], 2
            )
        )
        for part in history
    ]
    log_terms = [log_term(points, part.fits, part.points.x.shape[1]) for part in history]
    return [*older, _Drawn(points, fits, torch.cat([*log_terms, log_term(points, fits, size)], 2))]


def _pooled(history: list[_Drawn]) -> tuple[Points, Tensor]:
    """All points, and their log-weights for the prior."""
    points = concatenated([part.points for part in history], 1)
    log_denominator = torch.cat([part.log_denominator.logsumexp(2) for part in history], 1)
    return points, zero_if_undefined(points.log_prior - log_denominator)


def _draws_for(targets: Targets, variance: Tensor) -> Tensor:
    return torch.maximum(variance / targets.tolerance**2, _CHECKED_ESS * (1 + variance))


def _estimated(
    targets: Targets, which: Tensor, fits: Gaussians, history: list[_Drawn]
) -> tuple[Estimates, _Finished]:
    """From fresh draws of the last fits."""
    size, before = round_size(targets), targets.calls[which]

    def one_replicate(going: Tensor, _: int) -> Replicates:
        own = select(fits, going)
        points = targets.evaluate(which[going], pools.draw(own, targets, size))
        log_weights = zero_if_undefined(points.log_density() - pools.log_density(own, points))
        error = independent_error(effective_size(log_weights), size)
        return Replicates(points.x[:, None], log_weights[:, None] - math.log(size), error[:, None])

    design = RowDesign(one_replicate, 1, [1], size, _POOR_FIT / size, _CHECKED_ESS)
    found = replicate_rows(targets, which, design)
    # The rounds reach further than their last fit. Mass that only they found is missing here.
    points, log_base = _pooled(history)
    draws = targets.calls[which] - before
    too_high = found.log_z + (draws * found.std_error / 2).clamp(min=BOUNDED).log()
    beyond = points.log_density() - pools.log_density(fits, points) > too_high[:, None]
    lacking = (log_base + points.log_likelihood).where(beyond, -math.inf).logsumexp(1)
    is_covered = (lacking - found.log_z).exp() < 2 * found.std_error
    return found._replace(reliable=found.reliable & is_covered), _Finished(which, too_high, fits)

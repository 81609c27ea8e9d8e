"""What the weights themselves give away, beyond the checks that every estimator gets."""

import math

from torchmis.adaptive.integrate import Estimate, advice
from torchmis.adaptive.proposal import POORLY_SERVED
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.results.pareto import INFINITE_VARIANCE
from torchmis.results.result import Result
from torchmis.search.exploration import Exploration

_POOR_FIT = 3  # how many draws are worth one
_HARMLESS = 0.25  # of an error bar
_NEAR_THE_FLOOR = 0.1  # of one too; more may lie beyond the floor than near it


def has_gaps(result: Result) -> bool:
    """A pool fitted poorly has gaps, and any hint of infinite variance may be one of them."""
    return result.ess < result.num_samples / _POOR_FIT and result.pareto_k > INFINITE_VARIANCE


def check_pareto_k(model: Model, exploration: Exploration, estimate: Estimate) -> Finding | None:
    """See `has_gaps`. A screen evens out the weights of a poor pool, but fills none of its gaps."""
    result = estimate.result
    is_hidden = estimate.outgrows_its_screen and result.pareto_k > INFINITE_VARIANCE
    if not ((has_gaps(result) or is_hidden) and result.reliable):
        return None
    # By Pareto's law, what lies beyond the heaviest draw is k / (1 - k) times its share.
    heaviest = float(result.log_weights.softmax(0).max())
    allowed = (1 - result.pareto_k) * _HARMLESS * estimate.material_share(model)
    # That law is for one tail. Among several modes a gap can hold a whole one.
    if heaviest * result.pareto_k < allowed and exploration.rivals(model.tolerance).sum() < 2:
        return None
    text = (
        f"The pool fits the posterior poorly and the weights have a heavy tail (Pareto k = "
        f"{result.pareto_k:.2f}), so mass may have been missed. {advice(model)}"
    )
    return Finding(text)


def check_limits(model: Model, _: Exploration, estimate: Estimate) -> Finding | None:
    """The other checks rely on a fit that was finished, or on draws enough to make up for it."""
    variance, account = estimate.pool.proposal.variance, model.account
    short = estimate.result.std_error > max(model.tolerance, account.usage.rounding)
    unfinished = variance == math.inf or (short and variance > POORLY_SERVED)
    if not unfinished or account.allowance() > account.spent:
        return None
    limit = "max_seconds" if account.calls_in_time() < account.calls_left() else "max_calls"
    return Finding(
        f"{limit} ran out while the pool still fitted poorly, so the checks could not see its "
        "tails. Raise it."
    )


def check_floor(model: Model, _: Exploration, estimate: Estimate) -> Finding | None:
    """Mass near the lowest log prior that was evaluated means more mass below it."""
    inner, sample = estimate.pool.model, estimate.sample
    log_prior = inner.log_prior(sample.x)
    middle = sample.median_of(log_prior)
    share = float(sample.log_weights.exp()[log_prior < (middle + inner.floor) / 2].sum())
    if share < _NEAR_THE_FLOOR * estimate.material_share(model):
        return None
    text = (
        f"{share:.1%} of the mass lies in the prior's far tails, beyond which the likelihood was "
        "not evaluated, so log_z may be too low. Widen the prior."
    )
    return Finding(text)


def check_failures(model: Model, _: Exploration, estimate: Estimate) -> Finding | None:
    """Exceptions are passed over only where the prior is low, but the data may have led there."""
    share = estimate.tally.usage.failures / estimate.num_draws
    if share < estimate.material_share(model) / 2:
        return None
    return Finding(
        f"The likelihood raised an exception at {share:.1%} of the estimate's draws, so it fails "
        "near the posterior, and log_z may be too low. Make it return a value there."
    )

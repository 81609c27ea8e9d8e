"""The checks that apply to every estimator."""

import math

import numpy as np

from torchmis.estimators.findings import Finding, Summary
from torchmis.results.tally import Tally, Usage

_MIN_TOTAL_ESS = 20
_MAX_ERROR = 0.3
_MAX_ROUNDING = 0.05

Bars = tuple[tuple[float, float], ...]
HEAVY_TAILS: Bars = ((0.7, 0.35), (0.6, 0.5))
"""A Pareto k and the largest weight's part of the error bar. To exceed both of a pair is bad."""

MOVE_THE_PROPOSAL = "Raise num_samples, move or widen the proposal, or anneal with ModifiedAIS."


def general_findings(
    summary: Summary, tally: Tally, pareto_k: float, advice: str, heavy_tails: Bars
) -> list[Finding]:
    """What the weights themselves give away."""
    if summary.log_z == -math.inf:
        text = "No draw hit the target: every weight is zero, so log_z is -inf and says nothing."
        return [Finding(f"{text} {advice}")]
    return _rounding(tally) + _weights(summary, tally, pareto_k, advice, heavy_tails)


def heavy_tail(
    log_shares: np.ndarray, pareto_k: float, std_error: float, ess: float, bars: Bars
) -> float | None:
    """The bar on k that these largest weights exceed, if any.

    Weights that crowd under a ceiling can fit a large k. Under a tail that is truly so heavy, the
    largest stands out from the rest and makes up much of the variance.
    """
    stands_out = len(log_shares) < 10 or log_shares[0] - log_shares[9] > math.log(1.5)
    part = math.exp(log_shares[0]) / min(std_error, ess**-0.5)
    return next(
        (bar for bar, least in bars if stands_out and pareto_k > bar and part > least), None
    )


def nan_findings(nans: int, calls: int) -> list[Finding]:
    """Say how often NaN was counted as zero density."""
    if not nans:
        return []
    text = f"NaN was returned at {nans} of {calls} points ({nans / calls:.1%}) and counted as zero."
    return [Finding(text, failed=False)]


def rounding_findings(usage: Usage) -> list[Finding]:
    """Say so if the function's dtype is too coarse for its values."""
    if usage.rounding <= _MAX_ROUNDING:
        return []
    text = (
        f"The log-density is so large that its dtype resolves it only to about "
        f"{usage.rounding:.2g}. Subtract a constant, and use float64, not float32."
    )
    return [Finding(text)]


def _rounding(tally: Tally) -> list[Finding]:
    findings = rounding_findings(tally.usage)
    if tally.coarse_draws:
        text = (
            f"{tally.x.dtype} cannot resolve the proposal: its draws round to a few values. "
            "Centre the variables, or use float64."
        )
        findings.append(Finding(text))
    return findings


def _weights(
    summary: Summary, tally: Tally, pareto_k: float, advice: str, heavy_tails: Bars
) -> list[Finding]:
    replicates, tail = len(tally.log_z), tally.tail.numpy()
    log_total = summary.log_z + math.log(replicates)
    shares = np.exp(tally.log_z.numpy() - log_total)
    total_ess = 1 / (shares**2 / tally.ess.numpy().clip(min=1)).sum()
    if total_ess < _MIN_TOTAL_ESS:
        text = f"The whole estimate rests on about {total_ess:.1f} points, too few to trust."
        return [Finding(f"{text} {advice}")]

    if bar := heavy_tail(tail - log_total, pareto_k, summary.std_error, total_ess, heavy_tails):
        text = (
            f"The weights have a heavy tail (Pareto k = {pareto_k:.2f}, above {bar}), so "
            "log_z is probably too low and its error bar too small."
        )
        return [Finding(f"{text} {advice}")]

    finite = tally.log_z.numpy()[shares > 0]
    scattered = replicates > 1 and finite.var() > max(0.25, math.log(replicates) / 8)
    if summary.std_error > _MAX_ERROR or (scattered and summary.std_error > 0.05):
        text = (
            "The replicates disagree so much that a few of them carry the mean, and the error bar "
            "is itself unsure."
        )
        return [Finding(f"{text} {advice}")]
    return []

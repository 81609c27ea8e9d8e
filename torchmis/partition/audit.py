"""Auditing an annealed estimate by `evidence`, whose searches find modes that annealing loses."""

import dataclasses
import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchmis.bayes.evidence import evidence
from torchmis.estimators.findings import Finding
from torchmis.ops.compiling import Compiler
from torchmis.ops.seeding import fresh_seed
from torchmis.priors.read import read_prior
from torchmis.proposals.support import support_of
from torchmis.results.result import Result
from torchmis.running.run import Run
from torchmis.settings import FAR_TOO_HIGH, SIGNIFICANT

_SHARE, _FEWEST_CALLS = 0.25, 30_000  # of the calls so far; a search needs the second
_HOPELESS = 2000  # calls, in which it could find nothing
_MOST_DIMENSIONS = 200  # beyond which its d × d matrices would take longer than the annealing
_SWAPPED = (
    "Annealing {}. So this is the estimate of `evidence`, with start as its prior, and it has no "
    "curve."
)


def audited(
    run: Run, result: Result, missing: float, start: Distribution, tolerance: float
) -> Result:
    """The result if it stands, and else that of `evidence`, if that has what is `missing`."""
    if not _is_a_prior(start):
        return result
    calls = max(_SHARE * run.account.spent, _FEWEST_CALLS) if result.reliable else run.account.spent
    calls = min(max(calls, _FEWEST_CALLS), run.allowance())
    if run.checkpoint.restore("audit") is None and calls < _HOPELESS:
        text = "max_calls or max_seconds ran out before the search for modes. Raise it."
        return result.with_findings([Finding(text)])
    state = run.remembered("audit", lambda: _evidence(run, start, tolerance, int(calls)).to_state())
    other = Result.from_state(state)
    gain, error = other.log_z - result.log_z, math.hypot(other.std_error, result.std_error)
    is_higher = gain > max(SIGNIFICANT * error, missing - SIGNIFICANT * error)
    if other.reliable and (is_higher or not (result.reliable or missing)):
        cause = (
            f"missed mass, and fell short by {gain:.2g}" if result.reliable else "was not reliable"
        )
        other = dataclasses.replace(
            other, seed=run.seed, bounds=None, log_likelihoods=None, warnings=[]
        )
        return other.with_findings([Finding(_SWAPPED.format(cause), failed=False)], outskirts=None)
    # An estimate is seldom far too high, even one that is not reliable.
    if gain > min((SIGNIFICANT + 1) * error, FAR_TOO_HIGH):
        text = (
            f"A search for modes puts log Z higher by {gain:.2g}, so annealing has missed mass. "
            "Use a start that has a component in each mode."
        )
        return result.with_findings([Finding(text)])
    return result


def _is_a_prior(start: Distribution) -> bool:
    try:
        if support_of(start).is_discrete:
            return False
        space = read_prior(start)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return space.dim <= _MOST_DIMENSIONS


def _evidence(run: Run, start: Distribution, tolerance: float, calls: int) -> Result:
    """Every process does all of it, as with a pilot."""

    def log_likelihood(x: Tensor) -> Tensor:
        log_start = start.log_prob(x).reshape(len(x), -1).sum(1)
        return (run.function.leniently(x) - log_start).nan_to_num(-math.inf, -math.inf, -math.inf)

    seconds = run.processes.first(run.account.seconds_left)
    options: dict[str, Any] = {"seed": fresh_seed(), "progress": False, "distributed": False}
    options |= {"max_seconds": seconds if 0 < seconds < math.inf else None}
    with Compiler(False).active():
        return evidence(
            log_likelihood, start, tolerance, calls, memory_budget=run.budget.num_bytes, **options
        )

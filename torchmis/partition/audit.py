"""A second estimate of a continuous target by `evidence`, which finds what annealing loses."""

import dataclasses
import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchmis.bayes.evidence import evidence
from torchmis.estimators.findings import Finding
from torchmis.ops.compiling import Compiler
from torchmis.ops.seeding import fresh_seed
from torchmis.partition.forwards import Job
from torchmis.priors.read import read_prior
from torchmis.proposals.support import support_of
from torchmis.results.curve import Curve
from torchmis.results.result import Result
from torchmis.settings import FAR_TOO_HIGH, SIGNIFICANT

_FEWEST_CALLS, _HOPELESS = 30_000, 2000  # that a search needs, and in which it could find nothing
_MOST_DIMENSIONS = 200  # beyond which its d × d matrices would take longer than the annealing
_SWAPPED = "Annealing {}. So this is the estimate of `evidence`, with start as its prior{}."


def by_evidence(job: Job, name: str, wanted: float, allowed: float) -> Result | None:
    """With about the calls that are `wanted`, or `None` if too few are `allowed`."""
    run, calls = job.run, int(min(max(wanted, _FEWEST_CALLS), allowed))
    if run.checkpoint.restore(name) is None and calls < _HOPELESS:
        return None
    state = run.remembered(name, lambda: _evidence(job, calls).to_state())
    return Result.from_state(state)


def reconciled(job: Job, result: Result, missing: float, other: Result | None) -> Result:
    """The annealed result if it stands, and else the `other`, if that has what is `missing`."""
    if other is None:
        text = "max_calls or max_seconds ran out before the search for modes. Raise it."
        return result.with_findings([Finding(text)])
    gain, error = other.log_z - result.log_z, math.hypot(other.std_error, result.std_error)
    margin = SIGNIFICANT * error
    if other.reliable and gain > missing - margin:
        if gain > margin:
            return in_its_place(job, other, f"missed mass, and fell short by {gain:.2g}")
        if not result.reliable:
            return in_its_place(job, other, "was not reliable", result.bounds)
        if result.std_error > max(job.tolerance, other.std_error):
            return in_its_place(job, other, "ran out of calls", result.bounds, result.curve)
    # An estimate is seldom far too high, even one that is not reliable.
    if gain > min(margin + error, FAR_TOO_HIGH):
        if not result.reliable:
            return in_its_place(job, other, "was not reliable")
        text = (
            f"A search for modes puts log Z higher by {gain:.2g}, so annealing has missed mass. "
            "Use a start that has a component in each mode."
        )
        return result.with_findings([Finding(text)])
    return result


def in_its_place(
    job: Job,
    other: Result,
    cause: str,
    bounds: tuple[float, float] | None = None,
    curve: Curve | None = None,
) -> Result:
    """The estimate of `evidence` as that of this call, with what the annealing did get right."""
    text = _SWAPPED.format(cause, ", and it has no curve" if curve is None else "")
    other = dataclasses.replace(other, warnings=[] if other.reliable else other.warnings)
    fields = {"seed": job.run.seed, "bounds": bounds, "curve": curve, "log_likelihoods": None}
    return other.with_findings([Finding(text, failed=False)], outskirts=None, **fields)


def is_a_prior(start: Distribution) -> bool:
    """Whether `evidence` takes it, and is worth asking."""
    try:
        if support_of(start).is_discrete:
            return False
        space = read_prior(start)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return space.dim <= _MOST_DIMENSIONS


def _evidence(job: Job, calls: int) -> Result:
    """Every process does all of it, as with a pilot."""
    run, start, tolerance = job.run, job.prior, job.tolerance
    assert start is not None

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

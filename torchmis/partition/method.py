"""The method: survey the path, anneal, check backwards, and anneal more slowly if need be."""

import dataclasses
import math

from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops.shapes import align, first_entry
from torchmis.partition.audit import by_evidence, in_its_place, reconciled
from torchmis.partition.forwards import Annealing, Job
from torchmis.partition.phases import unreached_phases
from torchmis.partition.reverse import Forward, bounds_from
from torchmis.proposals.mixture import Mixture
from torchmis.results.result import Result

_SLOWER = 3  # the factor on the steps of another attempt
_DRAWN_REPLICATES = 8
_AUDIT_SHARE, _MOST_AUDITED = 0.25, 0.75  # of the annealing's calls, and of all that are left
_ROUGHER = 4  # the factor by which a phase is weighed in fewer steps
_LOST_PHASE = (
    "Annealing backwards from {} finds a phase that the run missed, as at a first-order "
    "transition, so log_z may be too low by {:.2g} or more. Use a start that has a component in "
    "each phase."
)


def solve(job: Job) -> Result:
    """By annealing. A continuous target goes to `evidence` first, before the calls run out."""
    annealing = Annealing.surveyed(job, job.start, job.run.function.on_replicates, "annealing")
    annealing.require_cover()
    if job.prior is None:
        return _annealed(annealing)[0]
    run, forecast = job.run, annealing.calls_for(annealing.steps_for(job.tolerance))
    other = by_evidence(job, "audit", _AUDIT_SHARE * forecast, _MOST_AUDITED * run.allowance())
    is_hopeless = run.checkpoint.once(
        "hopeless", lambda: forecast > _ROUGHER * run.account.allowance()
    )
    if other is not None and other.reliable and is_hopeless and job.draws is None:
        return in_its_place(job, other, f"would take about {forecast:.1g} calls")
    result, missing = _annealed(annealing)
    if other is not None and not (result.reliable or other.reliable):
        again = by_evidence(job, "second audit", run.account.spent, run.allowance())
        other = again if again is not None and again.reliable else other
    return reconciled(job, result, missing, other)


def _annealed(annealing: Annealing) -> tuple[Result, float]:
    """The result, and how much of log Z is known to be missing from it.

    Attempts go on while they come nearer to passing, and there is room for them.
    """
    job = annealing.job
    cooled = annealing.search()
    annealing = annealing.with_jumps(cooled)
    steps, worst = annealing.steps_for(job.tolerance), math.inf
    spare = 3 + _DRAWN_REPLICATES * (job.draws is not None)  # replicates, for the checks
    while True:
        forward = annealing.run(steps, job.tolerance, spare)
        result, missing = _checked(job, forward, cooled)
        steps = _SLOWER * len(forward.plan.metrics)
        if result.reliable or missing > worst / 2 or steps > annealing.affordable_steps(spare):
            return result, missing
        worst = missing or math.inf


def _checked(job: Job, forward: Forward, cooled: Tensor) -> tuple[Result, float]:
    """The result with the checks that go backwards, and how much of log Z they find missing."""
    result, name = forward.result, f"{len(forward.plan.temperatures)} temperatures, backwards"
    if result.log_z == -math.inf:
        return result, 0.0
    missing, source = 0.0, "target_draws"
    job.run.progress.start(name, "calls", done=job.run.account.spent)
    with job.run.pilot(name):
        phases = unreached_phases(forward, cooled, job.run.allowance() // 4)
        if job.draws is not None:
            lower, upper, gap = bounds_from(forward, job.draws, _DRAWN_REPLICATES)
            result = dataclasses.replace(result, bounds=(lower, upper))
            missing = (upper - lower) / 2 if gap > 0 else 0.0
    if phases is not None and not missing:
        missing, source = _mass_of(job, phases, result, name), "quenched points"
    if not missing:
        return result, 0.0
    return result.with_findings([Finding(_LOST_PHASE.format(source, missing))]), missing


def _mass_of(job: Job, phases: Mixture, result: Result, name: str) -> float:
    """What these phases would add to log Z, or 0 if they are long-lived but too light to matter."""
    components = job.start.pool.components
    if (
        job.run.allowance() < job.run.account.spent / 2
        or components.sites != phases.pool.components.sites
    ):
        return job.tolerance
    if components.support.is_discrete and components.sites is None:
        return job.tolerance
    with job.run.pilot(f"{name}, anchor"):
        anchor = job.start.sample()

    def within_start(x: Tensor) -> Tensor:
        inside = job.start.log_prob(x.detach()).isfinite()
        values = job.run.function.on_replicates(x.where(align(inside, x), anchor))
        return values.masked_fill(~inside, -math.inf)

    is_whole = components.positive_everywhere or components.sites is not None
    target = job.run.function.on_replicates if is_whole else within_start
    annealing = Annealing.surveyed(job, phases, target, f"{name}, phases")
    found = annealing.run(annealing.steps_for(math.inf) // _ROUGHER, math.inf, 0).result
    # A phase may melt into one that is known. So only points unlike all of the run's count.
    fresh, known = (phases.log_prob(first_entry(run.samples)) for run in (found, result))
    unseen = fresh > known.max()
    log_mass = found.log_z + found.log_weights.log_softmax(0)[unseen].logsumexp(0) - result.log_z
    return (
        float(log_mass.logaddexp(log_mass.new_zeros(())))
        if log_mass > math.log(job.tolerance)
        else 0.0
    )

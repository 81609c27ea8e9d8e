"""The method: survey the path, anneal, check backwards, and anneal more slowly if need be."""

import dataclasses
import math

from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops.shapes import align, first_entry
from torchmis.partition.continuous import by_evidence, reconciled
from torchmis.partition.forwards import Annealing, Job
from torchmis.partition.inputs import require_cover
from torchmis.partition.phases import unreached_phases
from torchmis.partition.reverse import Forward, bounds_from, reverse_curve
from torchmis.proposals.mixture import Mixture
from torchmis.results.result import Result
from torchmis.settings import FEWEST_POINTS, SIGNIFICANT

_SLOWER = 3  # the factor on the steps of another attempt
_DRAWN_REPLICATES = 8
_CURVE_CALLS, _CURVE_VARIANCE = 60_000, 150  # the least that a curve may take, and of one call
_CURVE_SHARE = 0.2  # of the calls before it, that it may take in any case
_ROUGH_CURVE = 10  # tolerances
_ROUGHER = 4  # the factor by which a phase is weighed in fewer steps
_LOST_PHASE = (
    "Annealing backwards from {} finds a phase that the run missed, as at a first-order "
    "transition, so log_z may be too low by {:.2g} or more. Use a start that has a component in "
    "each phase."
)


def solve(job: Job) -> Result:
    """By `evidence` where that is open and reliable, and else by annealing."""
    other, is_begun = by_evidence(job), any(job.run.checkpoint.endings("annealing"))
    needs_annealing = is_begun or job.draws is not None or job.move is not None
    if other is not None and other.reliable and not needs_annealing:
        with job.run.pilot("cover"):
            require_cover(job.start, job.run.function, first_entry(other.resample(FEWEST_POINTS)))
        if (result := _with_curve(job, other)) is not None:
            return result
    annealing = Annealing.surveyed(job, job.start, job.run.function.on_replicates, "annealing")
    annealing.require_cover()
    result, missing = _annealed(annealing)
    return result if other is None else reconciled(job, result, missing, other)


def _with_curve(job: Job, result: Result) -> Result | None:
    """From a short annealing, which checks it too. It is `None` if that finds more mass."""
    run, account = job.run, job.run.account
    wanted = max(_CURVE_CALLS, _CURVE_VARIANCE / job.tolerance**2, _CURVE_SHARE * account.spent)
    with account.for_calls(min(wanted, account.calls_left() // 2)), run.monitor.muted():
        annealing = Annealing.surveyed(job, job.start, run.function.on_replicates, "curve")
        forward = annealing.run(annealing.steps_for(job.tolerance), job.tolerance, 0)
    short, curve = forward.result, forward.result.curve
    shortfall, error = result.log_z - short.log_z, math.hypot(result.std_error, short.std_error)
    if -shortfall > (SIGNIFICANT + 1) * error:
        return None
    if curve is not None and short.reliable and shortfall < SIGNIFICANT * error:
        curve = curve.ending_at(result.log_z, result.std_error)
    elif curve is not None:
        with run.pilot("curve, backwards"):
            curve = curve.joined(reverse_curve(forward, result, _DRAWN_REPLICATES))
    is_rough = curve is not None and curve.std_error.max() > _ROUGH_CURVE * job.tolerance
    text = "The curve is far rougher than log_z. A smaller tolerance gives it more calls."
    return result.with_findings(
        [Finding(text, failed=False)] * int(is_rough), curve=curve, trace=short.trace
    )


def _annealed(annealing: Annealing) -> tuple[Result, float]:
    """The result, and how much of log Z is known to be missing from it.

    Attempts go on while they come nearer to passing, and there is room for them.
    """
    job = annealing.job
    cooled = annealing.search()
    annealing = annealing.with_jumps(cooled) if job.move is None else annealing.with_move(job.move)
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
        with job.run.monitor.muted():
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

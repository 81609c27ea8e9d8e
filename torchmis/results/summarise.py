"""Turning a tally into a result."""

import torch

from torchmis.estimators.base import Estimator, Task
from torchmis.estimators.findings import Summary
from torchmis.estimators.probes import diagnose_probes
from torchmis.results.curve import Curve
from torchmis.results.diagnostics import (
    HEAVY_TAILS,
    MOVE_THE_PROPOSAL,
    Bars,
    general_findings,
    nan_findings,
)
from torchmis.results.error_bar import Sampling
from torchmis.results.pareto import pareto_shape
from torchmis.results.result import Result
from torchmis.results.tally import Tally


def summarise(
    tally: Tally,
    task: Task,
    estimator: Estimator,
    seed: int,
    capacity: int,
    advice: str = MOVE_THE_PROPOSAL,
    heavy_tails: Bars = HEAVY_TAILS,
    sequential: bool = False,
) -> Result:
    """Compute the estimate, its error bar and its diagnostics."""
    components, replicates = task.proposal.pool.components, len(tally.log_z)
    log_z, std_error = tally.estimate(task.num_samples, sampling_of(task, sequential))
    summary = Summary(
        num_samples=task.num_samples,
        num_labels=components.size,
        replicate_log_z=tally.log_z,
        log_z=log_z,
        std_error=std_error,
        k_eff=float(tally.k_eff.numpy().mean()),
        audits=tally.audits,
        trace={name: total / replicates for name, total in tally.trace.items()},
    )
    pareto_k = pareto_shape(tally.tail, tally.num_positive)
    findings = general_findings(summary, tally, pareto_k, advice, heavy_tails)
    if log_z > -torch.inf:
        findings += estimator.diagnose(summary) + diagnose_probes(summary)
    findings += nan_findings(tally.usage.nans, tally.usage.calls)
    kept = tally.sample(capacity)
    rows = tally.audits.get("curve")
    return Result(
        log_z=log_z,
        std_error=std_error,
        replicate_log_z=tally.log_z.to(components.device),
        ess=float(tally.ess.numpy().mean()),
        pareto_k=pareto_k,
        k_eff=summary.k_eff,
        replicate_k_eff=tally.k_eff.to(components.device),
        num_calls=tally.usage.calls,
        num_nan=tally.usage.nans,
        num_samples=task.num_samples,
        reliable=not any(finding.failed for finding in findings),
        warnings=[finding.text for finding in findings],
        seed=seed,
        estimator=type(estimator).__name__,
        trace={name: values for name, values in summary.trace.items() if name != "travel"},
        samples=kept.x.to(components.device),
        log_weights=kept.log_weights.to(components.device),
        origins=None if kept.origins is None else kept.origins.to(components.device),
        curve=None if rows is None else Curve.pooled(rows.to(components.device), std_error),
    )


def sampling_of(task: Task, sequential: bool) -> Sampling:
    """`sequential` says that replicates were added until their error was small."""
    return "sobol" if task.sobol else "sequential" if sequential else "fixed"

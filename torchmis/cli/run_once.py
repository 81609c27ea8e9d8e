"""`torchmis estimate` and `torchmis evidence`."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from torchmis import plots
from torchmis.bayes.evidence import evidence
from torchmis.cli import folder, learned
from torchmis.cli.objects import build, build_estimation, build_model_part
from torchmis.cli.settings import Estimate, Evidence, Resumable
from torchmis.reporting import events
from torchmis.results.result import Result
from torchmis.running.estimate import estimate


def run_estimate(settings: Estimate, out: Path | None, writes: bool) -> None:
    """Estimate, and write the run if this is the process that `writes`."""
    log_target, proposal, estimator = build_estimation(settings)
    if settings.learned is not None:
        learned.load(Path(settings.learned), proposal, estimator)
    sizes = (settings.num_samples, settings.replicates)
    result = estimate(
        log_target, proposal, estimator, *sizes, **_shared(settings), sobol=settings.sobol
    )
    if writes:
        _report("estimate", settings, out, result)


def run_evidence(settings: Evidence, out: Path | None, writes: bool) -> None:
    """Estimate the evidence, and write the run if this is the process that `writes`."""
    with torch.device(settings.device):
        model = (build(settings.log_likelihood), build_model_part(settings.prior))
    options = _shared(settings)
    options.update(effort=settings.effort, max_seconds=settings.max_seconds)
    result = evidence(*model, settings.tolerance, settings.max_calls, **options)
    if writes:
        _report("evidence", settings, out, result)


def _shared(settings: Resumable) -> dict[str, Any]:
    names = ("seed", "nan", "checkpoint", "progress", "memory_budget")
    return {name: getattr(settings, name) for name in names}


def _report(command: str, settings: Resumable, out: Path | None, result: Result) -> None:
    print(result, flush=True)
    path = folder.create(out, command, dataclasses.replace(settings, seed=result.seed))
    folder.write_result(path, result.scalars())
    result.save(path / "result.pt")
    with events.open_writer(path) as writer:
        events.write_statistics(writer, result, command)
        events.write_trace(writer, result, command)
        events.write_modes(writer, result, command)
        if events.HAS_MATPLOTLIB and result.modes:
            events.write_figure(writer, "pictures/posterior", plots.posterior(result))
        if events.HAS_MATPLOTLIB:
            events.write_figure(writer, "pictures/diagnostics", plots.diagnostics(result))
    print(f"Saved in {path}")

"""`torchmis estimate`, `torchmis evidence` and `torchmis partition`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torchmis import plots
from torchmis.bayes.evidence import evidence
from torchmis.cli import folder, learned
from torchmis.cli.errors import ConfigError
from torchmis.cli.objects import build, build_estimation, build_model_part
from torchmis.cli.settings import Estimate, Evidence, Partition, Resumable
from torchmis.partition.function import partition_function
from torchmis.reporting import events
from torchmis.results.result import Result
from torchmis.running.estimate import estimate


def run_estimate(settings: Estimate, out: Path | None, writes: bool) -> None:
    """Estimate, and write the run if this is the process that `writes`."""
    log_target, proposal, estimator = build_estimation(settings)
    if settings.learned is not None:
        learned.load(Path(settings.learned), proposal, estimator)
    arguments = (log_target, proposal, estimator, settings.num_samples, settings.replicates)
    call = partial(estimate, *arguments, sobol=settings.sobol, compile=settings.compile)
    _run("estimate", call, settings, out, writes)


def run_evidence(settings: Evidence, out: Path | None, writes: bool) -> None:
    """Estimate the evidence, and write the run if this is the process that `writes`."""
    with torch.device(settings.device):
        model = (build(settings.log_likelihood), build_model_part(settings.prior))
    arguments = (*model, settings.tolerance, settings.max_calls)
    call = partial(evidence, *arguments, effort=settings.effort, max_seconds=settings.max_seconds)
    _run("evidence", call, settings, out, writes)


def run_partition(settings: Partition, out: Path | None, writes: bool) -> None:
    """Estimate a partition function, and write the run if this is the process that `writes`."""
    with torch.device(settings.device):
        problem = (build(settings.log_target), build_model_part(settings.start))
    options = {name: getattr(settings, name) for name in ("max_calls", "max_seconds", "compile")}
    if settings.target_draws is not None:
        options["target_draws"] = _array_in(settings.target_draws)
    call = partial(partition_function, *problem, settings.tolerance, **options)
    _run("partition", call, settings, out, writes)


def _array_in(path: str) -> np.ndarray:
    with Path(path).open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise ConfigError(f"{path} is not an array of numbers saved by numpy.save") from error


def _run(
    command: str, call: Callable[..., Result], settings: Resumable, out: Path | None, writes: bool
) -> None:
    names = ("seed", "nan", "checkpoint", "progress", "memory_budget")
    options = {name: getattr(settings, name) for name in names}
    if not writes:
        call(**options)
        return
    with folder.reserved(out, command) as log_dir:
        result = call(**options, log_dir=log_dir)
    print(result, flush=True)
    path = folder.create(log_dir, command, dataclasses.replace(settings, seed=result.seed))
    folder.write_result(path, result.scalars())
    result.save(path / "result.pt")
    with events.open_writer(path) as writer:
        if events.HAS_MATPLOTLIB and result.curve is not None:
            events.write_figure(writer, "pictures/curve", plots.curve(result))
        if events.HAS_MATPLOTLIB and result.modes:
            events.write_figure(writer, "pictures/posterior", plots.posterior(result))
        if events.HAS_MATPLOTLIB:
            events.write_figure(writer, "pictures/diagnostics", plots.diagnostics(result))
    print(f"Saved in {path}")

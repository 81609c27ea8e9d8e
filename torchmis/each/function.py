"""The entry point for a user who has one model and many sets of data."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchmis.each import annealing, rounds
from torchmis.each.annealing import Schedule
from torchmis.each.block import FEWEST_CALLS, Setting, run_block
from torchmis.each.choice import Choice, choose
from torchmis.each.data import Data, SharedModel
from torchmis.model.limits import prior_law
from torchmis.model.model import FEWEST_ROWS, Traits, measure_prior
from torchmis.ops.checks import positive_number
from torchmis.ops.shapes import map_batch
from torchmis.priors.read import read_prior
from torchmis.reporting.monitor import Figures, Monitor
from torchmis.results.many import Results
from torchmis.results.storage import PathLike
from torchmis.running.account import Account
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget, halved
from torchmis.running.run import Run, start_run

_PILOT_SHARE = 0.2  # of `max_calls`
_LEAST_TOLERANCE = 1e-4  # for which a row may take a hundred million calls
_TEMPORARIES = 8  # tensors as large as the largest, that are alive at once


def evidence_each(
    log_likelihood: Callable[[Any, Any], Any],
    prior: Any,
    data: Any,
    tolerance: float = 0.05,
    *,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    memory_budget: int | None = None,
    distributed: bool | None = None,
    compile: bool = False,
    log_dir: PathLike | None = None,
) -> Results:
    """Estimate one evidence for each row of `data`, with all rows in one batch.

    Args:
        log_likelihood: maps B points and the B rows that go with them to `[B]`. It may be a
            `BlackBox` of such a function.
        prior: in any form that `evidence` takes.
        data: a tensor or an array with a row for each target, or a dict or tuple of them.
        tolerance: the standard error to reach, for each row.
        max_calls: the most calls for all rows together. By default there is no limit.
        max_seconds: the time after which the rows that are left are flagged.

    The other arguments are those of `estimate`.

    >>> from torch.distributions import Normal
    >>> seen, prior = torch.linspace(-2, 2, 5), Normal(0.0, 1.0)
    >>> results = evidence_each(lambda x, y: Normal(x, 1).log_prob(y), prior, seen, seed=0)
    >>> errors = results.log_z - Normal(0, 2**0.5).log_prob(seen)
    >>> bool((errors.abs() < 4 * results.std_error).all())
    True
    """
    tolerance = positive_number("tolerance", tolerance)
    if tolerance < _LEAST_TOLERANCE:
        raise ValueError(f"tolerance must be at least {_LEAST_TOLERANCE} here, got {tolerance:g}")
    family = SharedModel(log_likelihood, prior)
    space = read_prior(family.described.prior, family.described.exact)
    family.bind(rows := Data.of(data, space.device))
    account = Account.of(max_calls, max_seconds, 2 * FEWEST_CALLS * rows.size, math.inf)
    budget = Budget.of(memory_budget, space.device)
    chunk_size = min(
        budget.chunk_size, budget.num_bytes // (4 * _TEMPORARIES * max(1, rows.row_bytes))
    )
    function = UserFunction("log_likelihood", family, nan, max(FEWEST_ROWS, chunk_size))

    options = (seed, checkpoint, progress, distributed, compile, Monitor(log_dir, "evidence_each"))
    with start_run(function, account, budget, *options) as run:
        with run.stream("settings"):
            zeros = torch.zeros(space.dim, dtype=torch.float64, device=space.device)
            traits = Traits(zeros + 1, zeros, zeros)._replace(**measure_prior(space))
            known = {"prior": space.fingerprint(space.sample(8)), "seed": run.seed, "nan": nan}
        known |= {"tolerance": tolerance, "max_calls": max_calls, "memory_budget": budget.num_bytes}
        run.claim(
            lambda: {"call": "evidence_each", "data": rows.digest()} | known, prior_law(space)
        )
        return _in_blocks(run, Setting(family, space, traits, tolerance, run))


def _in_blocks(run: Run, setting: Setting) -> Results:
    """Every block has its own random stream, so it does not matter who runs it, or when."""
    has_nan, processes = setting.family.data.has_nan(), run.processes
    every, max_calls = torch.arange(len(has_nan), device=has_nan.device), run.account.max_calls

    def pilot() -> tuple[Any, ...]:
        with run.stream("pilot"):
            method, schedule, *rest = choose(setting, every[~has_nan], _PILOT_SHARE * max_calls)
        return method, schedule and tuple(schedule), *rest

    run.progress.start("pilot", "rows")
    chosen = run.checkpoint.restore("pilot") or processes.first(pilot)
    method, knots, pilot_calls, differentiable = Choice(*chosen)
    setting = setting._replace(traits=setting.traits._replace(differentiable=differentiable))
    _keep(run, "pilot", chosen)
    schedule, each = knots and Schedule(*knots), (max_calls - pilot_calls) / len(every)

    def block(span: range | None) -> Any:
        if span is None:
            return None
        rows = every[span.start : span.stop]
        with run.stream("rows", span.start):
            return run_block(setting, method, schedule, rows, has_nan[rows], each * len(rows))

    stored = ((start, run.checkpoint.restore(f"rows from {start}")) for start in range(len(every)))
    done = {start: fields for start, fields in stored if fields is not None}
    witnesses = [fields["witness"] for fields in done.values() if fields.get("witness")]
    run.checkpoint.require_values(run.function, witnesses, run.budget.device)
    run.progress.start(
        "evidences", "rows", len(every), sum(len(at["log_z"]) for at in done.values())
    )
    size = _block_size(run, setting, method)
    waiting = _gaps(done, len(every), size)
    figures = functools.partial(_figures, done, len(every), pilot_calls)
    calls = pilot_calls + sum(int(fields["calls"].sum()) for fields in done.values())
    while wave := dict(enumerate(itertools.islice(waiting, processes.size))):
        try:
            found = processes.each(functools.partial(block, wave.get(processes.rank)))
        except torch.OutOfMemoryError as error:
            size = halved(max(map(len, wave.values())), error)
            waiting = _gaps(done, len(every), size)
            continue
        for span, fields in zip(wave.values(), found, strict=False):
            _keep(run, f"rows from {span.start}", fields)
            done[span.start] = fields
            run.progress.advance(len(span))
            calls += int(fields["calls"].sum())
        run.monitor.show(calls, figures)
    results = _joined([done[start] for start in sorted(done)], pilot_calls, run)
    run.monitor.finish_with(calls, lambda: figures() | {"summary": str(results)}, {})
    return results


def _figures(blocks: dict[int, Any], total: int, pilot_calls: int) -> Figures:
    """log Z is the mean over the reliable rows so far."""
    log_z, errors, ess, reliable, calls = (
        torch.cat([block[name] for block in blocks.values()])
        for name in ("log_z", "std_error", "ess", "reliable", "calls")
    )
    return {
        "log_z": float(log_z[reliable].mean()),
        "std_error": float(errors[reliable].norm() / reliable.sum()),
        "ess": float(ess[reliable].mean()),
        "row_log_z": log_z[reliable],
        "rows": len(log_z),
        "flagged_rows": int((~reliable).sum()),
        "forecast_calls": pilot_calls + total * float(calls.double().mean()),
    }


def _gaps(done: dict[int, Any], total: int, size: int) -> Iterator[range]:
    """Blocks of the rows that are left. Those that are `done` may have had other sizes."""
    ends = [0, *(start + len(done[start]["log_z"]) for start in sorted(done))]
    for first, stop in zip(ends, [*sorted(done), total], strict=True):
        for start in range(first, stop, size):
            yield range(start, min(stop, start + size))


def _keep(run: Run, name: str, state: Any) -> None:
    """What the clock cut short is left out of the checkpoint, so that another run does it."""
    if run.checkpoint.path and run.processes.first(run.account.seconds_left) > 0:
        run.checkpoint.record(name, lambda: state)


def _block_size(run: Run, setting: Setting, method: str) -> int:
    dim, row_bytes = setting.space.dim, setting.family.data.row_bytes
    is_annealed = method == "annealing"
    each = annealing.bytes_each(dim, row_bytes) if is_annealed else 8 * rounds.numbers_each(dim)
    return run.budget.rows_in_a_block(_TEMPORARIES * each)


def _joined(blocks: list[dict[str, Any]], pilot_calls: int, run: Run) -> Results:
    def joined(name: str) -> Any:
        columns = (block[name] for block in blocks)
        return map_batch(lambda *parts: torch.cat(parts).to(run.budget.device), *columns)

    fields = {name: joined(name) for name in blocks[0] if name not in ("warnings", "witness")}
    warnings = {row: texts for block in blocks for row, texts in block["warnings"].items()}
    total = pilot_calls + int(fields["calls"].sum())
    return Results(
        **fields, warnings=dict(sorted(warnings.items())), num_calls=total, seed=run.seed
    )

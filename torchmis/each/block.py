"""Doing one block of rows: all at once by a batched method, and the doubtful ones one by one."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.evidence import evidence
from torchmis.each.annealing import Schedule, by_annealing
from torchmis.each.data import SharedModel, with_rows
from torchmis.each.rounds import by_rounds
from torchmis.each.targets import KEPT, Targets
from torchmis.model.model import Traits
from torchmis.ops.seeding import fresh_seed
from torchmis.ops.shapes import first_entry, indices_of, map_batch, moved
from torchmis.priors.space import Space
from torchmis.results.many import METHODS
from torchmis.results.result import Result
from torchmis.running.run import Run
from torchmis.running.witness import Witness

FEWEST_CALLS = 100  # for one row
_MOST_ALONE, _MOST_WITHOUT_A_HIT = 2_000_000, 20_000  # calls of `evidence`, for one row
_NAN = "This row of data holds NaN. To skip some values, pass a mask as another column."
_NOT_DONE = "max_calls or max_seconds ran out before this row was done. Raise it."
_SHORT = "The standard error is above the tolerance, since max_calls or max_seconds ran out."


class Setting(NamedTuple):
    """What all blocks share."""

    family: SharedModel
    space: Space
    traits: Traits
    tolerance: float
    run: Run

    def targets(self, rows: Tensor, max_calls: float) -> Targets:
        """These rows, with a limit on their calls."""
        account = self.run.account.part(max_calls)
        return Targets(self.space, self.traits, self.run.function, rows, self.tolerance, account)

    def alone(self, row: Tensor, max_calls: float) -> Result | None:
        """The full `evidence` of one row, if the limits leave room."""
        seconds = self.run.account.seconds_left()
        if max_calls < FEWEST_CALLS or seconds <= 0:
            return None

        def log_likelihood(values: Any) -> Any:
            return self.family(with_rows(values, row.expand(len(first_entry(values)))))

        return evidence(
            dataclasses.replace(self.family.described, log_likelihood=log_likelihood),
            tolerance=self.tolerance,
            max_calls=int(min(max_calls, _MOST_ALONE)),
            seed=fresh_seed(),
            nan=self.run.function.nan,
            progress=False,
            max_seconds=seconds if seconds < math.inf else None,
            memory_budget=self.run.budget.num_bytes,
            distributed=False,
        )


def run_block(
    setting: Setting,
    method: str,
    schedule: Schedule | None,
    rows: Tensor,
    has_nan: Tensor,
    calls: float,
) -> dict[str, Any]:
    """The fields of `Results` for these rows, on the CPU."""
    targets = setting.targets(rows[~has_nan], calls)
    found, places = targets.nothing(), indices_of(~has_nan)
    methods = torch.zeros_like(places)
    if method == "rounds" and len(places):
        found = by_rounds(targets)
        methods[found.reliable] = METHODS.index("rounds")
    if schedule is not None and len(rest := indices_of(~found.reliable)):
        found = found.put(rest, by_annealing(targets, schedule, rest))
        methods[rest[found.reliable[rest]]] = METHODS.index("annealing")

    whole = setting.targets(rows, 0).nothing().put(places, found)
    values = setting.family.described.present(setting.space.decode(whole.x.flatten(0, 1))[0])
    fields: dict[str, Any] = {
        "log_z": whole.log_z,
        "std_error": whole.std_error,
        "reliable": whole.reliable,
        "ess": whole.ess,
        "calls": torch.zeros_like(rows).index_put((places,), targets.calls),
        "methods": torch.zeros_like(rows).index_put((places,), methods),
        "samples": map_batch(lambda part: part.unflatten(0, (-1, KEPT)).clone(), values),
    }
    warnings = {row: [_NAN] for row in rows[has_nan].tolist()}
    short = whole.reliable & (whole.std_error > setting.tolerance)
    warnings |= {row: [_SHORT] for row in rows[short].tolist()}
    for index in indices_of(~found.reliable).tolist():
        place, left = int(places[index]), calls - int(fields["calls"].sum())
        is_barren = bool(targets.calls[index]) and not targets.hits[index]
        result = setting.alone(rows[place], min(left, _MOST_WITHOUT_A_HIT) if is_barren else left)
        if result is None or result.warnings:
            warnings[int(rows[place])] = [_NOT_DONE] if result is None else result.warnings
        if result is not None:
            _enter(fields, place, result)
    on_cpu = {name: map_batch(Tensor.cpu, part) for name, part in fields.items()}
    return on_cpu | {"warnings": warnings, "witness": _witness(setting, targets.rows, found.x)}


def _witness(setting: Setting, rows: Tensor, x: Tensor) -> Witness | None:
    """A value of each row, since a likelihood may look its data up by a row's number."""
    if setting.run.checkpoint.path is None or not len(rows):
        return None
    points = with_rows(setting.space.decode(x[:, 0])[0], rows)
    return moved((points, setting.run.function.leniently(points)), "cpu")


def _enter(fields: dict[str, Any], place: int, result: Result) -> None:
    for name in ("log_z", "std_error", "reliable"):
        fields[name][place] = getattr(result, name)
    fields["ess"][place] = result.ess * len(result.replicate_log_z)
    fields["calls"][place] += result.num_calls
    fields["methods"][place] = METHODS.index("evidence")
    if len(result.log_weights):
        map_batch(lambda own, new: own[place].copy_(new), fields["samples"], result.resample(KEPT))

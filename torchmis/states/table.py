"""Every state's log-density at every draw, read in tiles from an array, a table or a function."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmis.ops.checks import has_float64, kind_of
from torchmis.ops.shapes import first_entry, rows_of
from torchmis.ops.tiles import tile_elements

_TEMPORARIES = 8


@dataclasses.dataclass
class StateTable:
    """Draws come state by state.

    Attributes:
        read: from a slice of the draws to `[B, K]`.
        whole: the same for all of them, if that is in memory already.
        order: the user's row for each draw, if they came in another order.
    """

    read: Callable[[slice], Any]
    counts: Tensor  # [K], on the device of the work
    names: list[str]
    whole: Tensor | None = None
    order: Tensor | None = None
    on_tile: Callable[[int], None] = lambda _: None

    def __post_init__(self) -> None:
        self.ends, self.size = self.counts.cumsum(0), int(self.counts.sum())

    def spans(self) -> list[slice]:
        """Of the tiles."""
        step = max(1, tile_elements(self.counts.device) // _TEMPORARIES // len(self.counts))
        return [slice(start, min(start + step, self.size)) for start in range(0, self.size, step)]

    def tile(self, span: slice) -> Tensor:
        """`[B, K]`, in float64."""
        values, shape = as_tensor(self.read(span)), [span.stop - span.start, len(self.counts)]
        if list(values.shape) != shape:
            raise ValueError(
                f"log_densities must return shape {shape} for that many draws and states, got "
                f"{list(values.shape)}"
            )
        self.on_tile(len(values))
        return values.to(self.counts.device, torch.float64)

    def states(self, span: slice) -> Tensor:
        """`[B]`: that each draw came from."""
        places = torch.arange(span.start, span.stop, device=self.ends.device)
        return torch.searchsorted(self.ends, places, right=True)

    def tiles(self, check: bool = False) -> Iterator[tuple[Tensor, Tensor]]:
        """One pass."""
        for span in self.spans():
            values, states = self.tile(span).detach(), self.states(span)
            if check:
                self._check(values, states, span.start)
            yield values, states

    def _check(self, values: Tensor, states: Tensor, start: int) -> None:
        own = values.gather(1, states[:, None])
        if values.max() < math.inf and own.min() > -math.inf:
            return
        faults = {
            "is NaN": values.isnan(),
            "is +inf (it must be minus the reduced potential)": values.isposinf(),
            "is -inf, though counts says that the state drew it,": torch.zeros_like(
                values, dtype=torch.bool
            ).scatter(1, states[:, None], own.isneginf()),
        }
        fault = next(text for text, where in faults.items() if where.any())
        row, state = faults[fault].nonzero()[0].tolist()
        draw = start + row if self.order is None else int(self.order[start + row])
        raise ValueError(f"the log-density of state {self.names[state]} {fault} at draw {draw}")


def read_table(log_densities: Any, counts: Any, draws: Any) -> StateTable:
    """From the arguments of `mbar`."""
    if callable(log_densities) != (draws is not None):
        raise TypeError("draws must be given if log_densities is a function, and only then")
    if hasattr(log_densities, "columns"):
        return _from_alchemlyb(log_densities, counts)
    if draws is None and not isinstance(log_densities, Tensor | np.ndarray):
        log_densities = np.asarray(log_densities, dtype=np.float64)
    given = log_densities if draws is None else first_entry(draws)
    counts = _checked_counts(counts, given.device if isinstance(given, Tensor) else "cpu")
    names, shape = [*map(str, range(len(counts)))], [len(counts), int(counts.sum())]
    if draws is not None:
        if len(given) != shape[1]:
            raise ValueError(f"counts add up to {shape[1]}, but there are {len(given)} draws")
        return StateTable(lambda span: log_densities(rows_of(draws, span)), counts, names)
    if (found := list(given.shape)) != shape:
        advice = "Transpose it" if found == shape[::-1] else "The counts must add up to N"
        raise ValueError(
            f"log_densities must have shape [K, N] = {shape} by counts, got {found}. {advice}"
        )
    whole = None if isinstance(given, np.memmap) else as_tensor(given).mT
    return StateTable(lambda span: given[:, span].T, counts, names, whole)


def as_tensor(values: Any) -> Tensor:
    """An array that torch cannot share, such as one that is read-only, is copied."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    is_shared = (
        array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
    )
    return torch.from_numpy(array if is_shared else array.astype(np.float64))


def _checked_counts(counts: Any, device: Any) -> Tensor:
    has_float64("log_densities", torch.device(device))
    try:
        numbers = as_tensor(counts).to(device, torch.float64)
    except TypeError as error:
        raise TypeError(
            f"counts must be the number of each state's draws, got {kind_of(counts)}"
        ) from error
    is_whole = ((numbers >= 0) & (numbers % 1 == 0)).all()
    if numbers.ndim != 1 or not is_whole or not numbers.any():
        raise ValueError(f"counts must be a list of whole numbers, not all 0, got {counts!r:.80}")
    return numbers.long()


def _from_alchemlyb(frame: Any, counts: Any) -> StateTable:
    """Its `u_nk` has reduced potentials, and an index of the time and the state that was drawn."""
    if frame.index.nlevels < 2:
        raise ValueError(
            "a data frame must be alchemlyb's u_nk, indexed by time and state. Pass any other as "
            "an array [K, N] of log-densities"
        )
    if (unit := frame.attrs.get("energy_unit", "kT")) != "kT":
        raise ValueError(f"the table is in {unit}; convert it with alchemlyb's to_kT")
    sources, columns = frame.index.droplevel(0).to_flat_index(), frame.columns.to_flat_index()
    if not columns.is_unique:
        raise ValueError(f"the table has two columns for state {columns[columns.duplicated()][0]}")
    states = torch.from_numpy(columns.get_indexer(sources))
    if (states < 0).any():
        raise ValueError(f"the table has no column for state {sources[int(states.argmin())]}")
    order, own = states.argsort(stable=True), states.bincount(minlength=len(columns))
    if counts is not None and not torch.equal(_checked_counts(counts, "cpu"), own):
        raise ValueError(f"counts must be left out, or be those of the table: {own.tolist()}")
    whole = as_tensor(frame.to_numpy(np.float64))[order].neg_()
    return StateTable(whole.__getitem__, own, [*map(str, columns)], whole, order)

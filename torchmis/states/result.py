"""What `mbar` returns."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.ops.shapes import flatten_from, moved
from torchmis.ops.tiles import tile_memory
from torchmis.results import storage
from torchmis.results.table import Table
from torchmis.states.errors import Batches, scatter_of
from torchmis.states.table import StateTable, as_tensor
from torchmis.states.weights import Weights, response_to


class Expectation(NamedTuple):
    """`[K, ...]` each: the mean under every state, and its standard error."""

    mean: Tensor
    std_error: Tensor


class Fit(NamedTuple):
    """What expectations need."""

    weights: Weights
    batches: Batches
    tile_bytes: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States:
    """The constants of K densities. Each tensor has an entry, or a row, for each state.

    Attributes:
        log_z: relative to the first state. Minus this is the free energy, in kT.
        std_error: of `log_z`, allowing for correlated draws.
        reliable: false where a check failed.
        covariance: `[K, K]`, of `log_z`. It gives the error of any other difference.
        overlap: `[K, K]`, the chance that a draw of a row's state is put down to a column's.
        warnings: what is wrong, and what to try.
        names: of the states: their numbers, or the columns of alchemlyb's table.
    """

    log_z: Tensor
    std_error: Tensor
    reliable: Tensor
    covariance: Tensor
    overlap: Tensor
    warnings: list[str]
    names: list[str]
    _fit: Fit | None = None

    def __repr__(self) -> str:
        columns = {"log_z": ".4f", "std_error": ".4f", "reliable": ""}
        rows = zip(*(getattr(self, name).tolist() for name in columns), strict=True)
        cells = [dict(zip(columns, row, strict=True)) for row in rows]
        notes = tuple(f"! {text}" for text in self.warnings)
        return repr(Table(dict(zip(self.names, cells, strict=True)), columns, notes))

    @torch.no_grad()
    def expectation(self, values: Any) -> Expectation:
        """Of `values[N, ...]`, one for each draw. Each column takes a pass over the draws."""
        if self._fit is None:
            raise ValueError(
                "this result was saved without its log-densities, which came from a function or a "
                "memory map. Call mbar again for expectations"
            )
        values, table = as_tensor(values), self._fit.weights.table
        if values.shape[:1] != (table.size,) or not values.numel():
            raise ValueError(
                f"values must have shape [{table.size}, ...], got {list(values.shape)}"
            )
        if not values.isfinite().all():
            raise ValueError("values must be finite")
        columns = flatten_from(values if table.order is None else values[table.order], 1).unbind(1)
        with tile_memory(self._fit.tile_bytes):
            found = [self._mean_and_error(self._fit, column.double()) for column in columns]
        shape = (len(self.names), *values.shape[1:])
        return Expectation(*(torch.stack(part, 1).view(shape) for part in zip(*found, strict=True)))

    def save(self, path: storage.PathLike) -> None:
        """Write it to one file, with the log-densities if those were an array in memory."""
        state = {name: part for name, part in vars(self).items() if name != "_fit"}
        state["log_z"] = self.log_z.detach()
        if self._fit is not None and (table := self._fit.weights.table).whole is not None:
            weights, batches, tile_bytes = self._fit
            state["fit"] = {
                "log_densities": table.whole.detach(),
                "counts": table.counts,
                "order": table.order,
                "log_z": weights.log_z,
                "batches": tuple(batches),
                "tile_bytes": tile_bytes,
            }
        storage.write(path, "states", moved(state, "cpu"))

    @classmethod
    def load(cls, path: storage.PathLike) -> "States":
        """Read a saved result onto the CPU. No code in the file is run."""
        state = storage.read(path, "states")
        if (fit := state.pop("fit", None)) is not None:
            whole, batches = fit["log_densities"], Batches(*fit["batches"])
            table = StateTable(
                whole.__getitem__, fit["counts"], state["names"], whole, fit["order"]
            )
            weights = Weights(table, fit["log_z"], batches.sums.shape[1])
            state["_fit"] = Fit(weights, batches, fit["tile_bytes"])
        return cls(**state)

    def _mean_and_error(self, fit: Fit, values: Tensor) -> tuple[Tensor, Tensor]:
        """By the delta method, with the part that comes from the errors of the constants."""
        centre, counts = values.mean(), fit.weights.table.counts
        batches, products = fit.weights.sums(values - centre)
        mean, plain = batches.sums.sum((0, 1)), fit.batches.centred()
        through = (products * counts - mean[:, None] * self.overlap) @ response_to(self.overlap)
        series = batches.centred() - mean * plain + plain @ through.mT
        mean = (mean + centre.to(mean)).where(fit.weights.log_z.isfinite(), torch.nan)
        return mean, scatter_of(series).covariance.diag().sqrt()

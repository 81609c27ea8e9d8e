"""The user's function, called on flat chunks, checked and counted."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.ops import checks
from torchmis.ops.outputs import BLACK_BOX_HINT, one_value_each
from torchmis.ops.shapes import Batch, first_entry, join, map_batch, rows_of, split_batch
from torchmis.ops.watch import watch_values
from torchmis.results.tally import Usage
from torchmis.running.slips import cast, dtype_that_works

_NAN_ADVICE = 'Pass nan="zero" to count NaN as zero density.'
_WITNESSES = 8


class UserFunction:
    """Maps a flat batch to float64 log-densities `[B]`."""

    def __init__(
        self, name: str, fn: Callable[[Any], Any], nan: str = "raise", chunk_size: int = 8192
    ) -> None:
        checks.function(name, fn)
        self.name, self.fn, self.chunk_size = name, fn, chunk_size
        self.nan = checks.one_of("nan", nan, ("raise", "zero"))
        self.dtype: torch.dtype | None = None
        self.witness: tuple[Batch, Tensor] | None = None
        """A few points and their values, by which a checkpoint recognises this function."""
        self._calls = 0
        self._nans: Tensor | int = 0
        self._peak: Tensor | None = None

    def __call__(self, x: Batch) -> Tensor:
        return join([self._evaluate(chunk) for chunk in split_batch(x, self.chunk_size)])

    def leniently(self, x: Batch) -> Tensor:
        """For points so extreme that a failure there is no fault of the function's, and means 0."""
        calls, first = self._calls, first_entry(x)
        try:
            return join([self._evaluate(part, True) for part in split_batch(x, self.chunk_size)])
        except (ArithmeticError, RuntimeError, ValueError):
            if self.witness is None:
                raise
            self._calls = calls + len(first)
            return torch.full((len(first),), -math.inf, dtype=torch.float64, device=first.device)

    def on_replicates(self, x: Tensor) -> Tensor:
        """`x[R, N, ...] -> [R, N]`."""
        return self(x.flatten(0, 1)).view(x.shape[:2])

    def take_usage(self) -> Usage:
        """The usage since this was last called."""
        if self._peak is None:
            calls, self._calls = self._calls, 0
            return Usage(calls)
        epsilon = torch.finfo(self._peak.dtype).eps
        usage = Usage(self._calls, int(self._nans), float(self._peak), epsilon)
        self._calls, self._nans, self._peak = 0, 0, None
        return usage

    def _evaluate(self, x: Batch, lenient: bool = False) -> Tensor:
        size, device = len(first_entry(x)), first_entry(x).device
        values = one_value_each(self.name, self._call(x), size, BLACK_BOX_HINT).to(device)
        if values.dtype == torch.bool:
            raise TypeError(f"{self.name} must return log-densities, got {values.dtype}")
        if not values.is_floating_point():
            values = values.double()
        if lenient:
            values = values.masked_fill(~values.isfinite(), -math.inf)
        if self.nan == "zero":
            self._nans = self._nans + values.isnan().sum()
            values = values.masked_fill(values.isnan(), -math.inf)
        peak = watch_values(self.name, values, x, _NAN_ADVICE)
        self._calls += size
        self._peak = peak if self._peak is None else self._peak.maximum(peak)
        if self.witness is None:
            best = values.detach().topk(min(size, _WITNESSES))
            points = map_batch(torch.detach, rows_of(x, best.indices))
            self.witness = (points, best.values.double())
        return values.double()

    def _call(self, x: Batch) -> Any:
        # The copy keeps a function that works in place from changing the samples.
        given = map_batch(torch.clone, x if self.dtype is None else cast(x, self.dtype))
        try:
            return self.fn(given)
        except Exception as error:
            if self.witness is not None or self.dtype is not None:
                raise
            self.dtype = dtype_that_works(self.name, self.fn, x, error)
            if self.dtype is None:
                raise
        return self._call(x)

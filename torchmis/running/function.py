"""The user's function, called on flat chunks, checked and counted."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.ops import checks
from torchmis.ops.asserts import errors_as_on_a_cpu
from torchmis.ops.compiling import outside_graph
from torchmis.ops.gradients import with_finite_gradient
from torchmis.ops.outputs import BLACK_BOX_HINT, one_value_each
from torchmis.ops.shapes import (
    Batch,
    first_entry,
    indices_of,
    join,
    map_batch,
    rows_of,
    split_batch,
)
from torchmis.ops.watch import watch_values
from torchmis.results.result import Result
from torchmis.results.tally import Usage
from torchmis.running.blackbox import as_numpy, box_of
from torchmis.running.independence import require_independent_rows
from torchmis.running.memory import SMALLEST_CHUNK
from torchmis.running.slips import cast, dtype_that_works, note_the_point
from torchmis.running.witness import Witnesses

_NAN_ADVICE = 'Pass nan="zero" to count NaN as zero density.'
_FAILURES = (ArithmeticError, IndexError, RuntimeError, ValueError)
_HALVINGS = 5  # of a batch that fails, which then takes at most 63 calls of the function
_IMPOSSIBLE = -1e29  # functions return such numbers as -1e30 to mean zero density


class UserFunction:
    """Maps a flat batch to float64 log-densities `[B]`."""

    def __init__(
        self, name: str, fn: Callable[[Any], Any], nan: str = "raise", chunk_size: int = 8192
    ) -> None:
        checks.function(name, fn)
        self.name, self.fn, self.chunk_size = name, fn, chunk_size
        self.nan = checks.one_of("nan", nan, ("raise", "zero"))
        self.dtype: torch.dtype | None = None
        self.witnesses: Witnesses | None = None
        """Set by a checkpoint, which recognises this function by them."""
        self.divisor: Callable[[Any], Tensor] | None = None
        """A log-density that is taken off every value, which makes a target a likelihood."""
        self.box = box_of(fn)
        self._has_worked = False
        self._calls = self._failures = 0
        self._nans: Tensor | int = 0
        self._peak: Tensor | None = None

    def __call__(self, x: Batch) -> Tensor:
        if is_compiling():
            if self.box is not None:
                raise TypeError("a BlackBox is not torch code")
            return self._evaluate(x)
        while True:
            try:
                return join([self._evaluate(chunk) for chunk in split_batch(x, self.chunk_size)])
            except torch.OutOfMemoryError:
                size = min(self.chunk_size, len(first_entry(x))) // 2
                # With gradients every chunk's graph is kept, so only a smaller block can help.
                if torch.is_grad_enabled() or size < SMALLEST_CHUNK:
                    raise
                self.chunk_size = size

    def leniently(self, x: Batch) -> Tensor:
        """For points so extreme that a failure there is no fault of the function's, and means 0."""
        return join([self._forgiven(part, True) for part in split_batch(x, self.chunk_size)])

    def forgivingly(self, x: Batch, may_fail: Callable[[], Tensor]) -> Tensor:
        """An exception at a point that `may_fail` means 0 too, and is counted."""
        calls = self._calls
        try:
            return self(x)
        except _FAILURES as error:
            if _is_for_memory(error) or not len(rows := indices_of(rare := may_fail())):
                raise
        self._calls, values = calls, torch.zeros_like(rare, dtype=torch.float64)
        if len(rest := indices_of(~rare)):
            values = values.index_put((rest,), self(rows_of(x, rest)))
        parts = split_batch(rows_of(x, rows), self.chunk_size)
        return values.index_put((rows,), join([self._forgiven(part, False) for part in parts]))

    def require_independent_rows(self, x: Batch) -> None:
        """See `independence`. A function of one point at a time needs no test."""
        if self.box is None or self.box.vectorized:
            require_independent_rows(self.name, lambda rows: self(rows_of(x, rows)), self(x))

    def on_replicates(self, x: Tensor, pack: Callable[[Tensor], Batch] | None = None) -> Tensor:
        """`x[R, N, ...] -> [R, N]`. `pack` makes the function's batch from the flat points."""
        # A point of zero density often has a NaN gradient. In a graph, `Path` sees to that.
        if not is_compiling() and torch.is_grad_enabled() and x.requires_grad:
            x = with_finite_gradient(x)
        flat = x.flatten(0, 1)
        return self(flat if pack is None else pack(flat)).view(x.shape[:2])

    def in_a_run(self) -> contextlib.AbstractContextManager[None]:
        """See `BlackBox.in_a_run`."""
        return contextlib.nullcontext() if self.box is None else self.box.in_a_run()

    def with_blobs(self, result: Result) -> Result:
        """With the extras of its samples. Any that were not kept here are evaluated again."""
        if self.box is None or self.box.extras is None or not len(first_entry(result.samples)):
            return result
        blobs, calls = self.box.extras.at(as_numpy(result.samples), self.box.extras_at)
        return dataclasses.replace(result, blobs=blobs, num_calls=result.num_calls + calls)

    def take_usage(self) -> Usage:
        """The usage since this was last called."""
        usage = Usage(self._calls, int(self._nans), failures=self._failures)
        if (peak := self._peak) is not None:
            usage = usage._replace(peak=float(peak), epsilon=torch.finfo(peak.dtype).eps)
        self._calls, self._nans, self._failures, self._peak = 0, 0, 0, None
        return usage

    def _forgiven(self, x: Batch, lenient: bool, halvings: int = _HALVINGS) -> Tensor:
        """A batch that fails is halved, so that one point does not take the others with it."""
        first = first_entry(x)
        try:
            with errors_as_on_a_cpu(first.device) if lenient else contextlib.nullcontext():
                returned = self._call(x, explains=False)
        except _FAILURES as error:
            if _is_for_memory(error) or not self._has_worked:
                raise
        else:
            return self._checked(x, returned, lenient)
        if halvings and len(first) > 1:
            halves = split_batch(x, math.ceil(len(first) / 2))
            return join([self._forgiven(half, lenient, halvings - 1) for half in halves])
        self._calls += len(first)
        self._failures += 0 if lenient else len(first)
        return torch.full((len(first),), -math.inf, dtype=torch.float64, device=first.device)

    def _evaluate(self, x: Batch) -> Tensor:
        return self._checked(x, self._call(x, explains=True), lenient=False)

    def _checked(self, x: Batch, returned: Any, lenient: bool) -> Tensor:
        size, device = len(first_entry(x)), first_entry(x).device
        values = one_value_each(self.name, returned, size, BLACK_BOX_HINT).to(device)
        if values.dtype == torch.bool:
            raise TypeError(f"{self.name} must return log-densities, got {values.dtype}")
        if not values.is_floating_point():
            values = values.double()
        values = torch.threshold(values, max(_IMPOSSIBLE, torch.finfo(values.dtype).min), -math.inf)
        if lenient:
            values = values.masked_fill(~values.isfinite(), -math.inf)
        nans = values.isnan() if self.nan == "zero" else None
        values = values if nans is None else values.masked_fill(nans, -math.inf)
        outside_graph(self._note, map_batch(Tensor.detach, x), values.detach(), nans, lenient)
        return values.double() if self.divisor is None else values.double() - self.divisor(x)

    def _note(self, x: Batch, values: Tensor, nans: Tensor | None, lenient: bool) -> None:
        if nans is not None:
            self._nans = self._nans + nans.sum()
        peak = watch_values(self.name, values, x, _NAN_ADVICE)
        peak = peak.clamp(max=0) if lenient else peak  # far out, a huge value is an artefact
        self._calls += len(values)
        self._peak = peak if self._peak is None else self._peak.maximum(peak)
        self._has_worked = True
        if self.witnesses is not None and not lenient:
            self.witnesses.add(x, values)

    def _call(self, x: Batch, explains: bool) -> Any:
        x = x if self.dtype is None else cast(x, self.dtype)
        # The copy keeps a function that works in place from changing the samples.
        copy = map_batch(torch.clone, x)
        if is_compiling():
            return self.fn(copy)
        try:
            return self.fn(copy)
        except torch.OutOfMemoryError:  # which is no slip, and no point's fault
            raise
        except Exception as error:
            untried = not self._has_worked and self.dtype is None
            if untried:
                self.dtype = dtype_that_works(self.name, self.fn, x, error)
            if not untried or self.dtype is None:
                if explains:
                    note_the_point(self.name, self.fn, x, error)
                raise
        return self._call(x, explains)


def _is_for_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error)

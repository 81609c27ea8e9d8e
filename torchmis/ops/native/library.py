"""Loading and calling the compiled kernel."""

import ctypes
import functools
import os
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.ops.native.build import LIBRARY
from torchmis.ops.native.interface import Side, is_right

_INTERFACE = 1
_FIRST_PROCESS = os.getpid()
_PARALLEL_PAIRS = 2**15  # fewer are done before a second thread has woken


class _Side(ctypes.Structure):
    _fields_ = (
        ("count", c_int64),
        ("x", c_void_p),
        ("inverse_scales", c_void_p),
        ("log_weights", c_void_p),
    )


class _Job(ctypes.Structure):
    _fields_ = (
        ("replicates", c_int64),
        ("dim", c_int64),
        ("inverse_scale", c_double),
        ("lanes", _Side),
        ("terms", _Side),
        ("factors", c_void_p),
        ("total", c_void_p),
        ("first", c_void_p),
        ("second", c_void_p),
        ("next_task", c_int64),
        ("failed", c_int64),
    )


class Library(NamedTuple):
    """The `Kernel`, the vector width that it uses here, and torch's way to start threads."""

    function: Any
    vector_bytes: int
    parallel: c_void_p | None

    def log_sum(self, x: Tensor, components: Side, unit: float) -> Tensor:
        total = x.new_empty(x.shape[:2], dtype=torch.float64)
        self._run(Side(x, total), components, unit, (total,))  # it reads no weights of the points
        return total

    def grad(self, points: Side, components: Side, unit: float) -> Tensor:
        return -self._sums(points, components, unit, None)[1]

    def moments(
        self, points: Side, components: Side, unit: float, factors: Tensor
    ) -> tuple[Tensor, Tensor, Any]:
        return self._sums(components, points, unit, factors)

    def _sums(
        self, lanes: Side, terms: Side, unit: float, factors: Tensor | None
    ) -> tuple[Tensor, Tensor, Any]:
        total, first = torch.empty_like(lanes.log_weights), torch.empty_like(lanes.x)
        scales = lanes.inverse_scales
        second = None if scales is None else torch.empty_like(first)
        self._run(lanes, terms, unit, (total, first, second), factors)
        return total, first * (unit**2 if scales is None else scales), second

    def _run(
        self,
        lanes: Side,
        terms: Side,
        unit: float,
        outputs: tuple[Tensor | None, ...],
        factors: Tensor | None = None,
    ) -> None:
        """Fill `outputs`: the total of each lane, and its first and second moments if given."""
        (replicates, count, dim), size = lanes.x.shape, terms.x.shape[1]
        addresses = map(_address, (factors, *outputs))
        job = _Job(replicates, dim, unit, _packed(lanes), _packed(terms), *addresses)
        # A forked process has none of the threads that OpenMP would wait for.
        shared = replicates * count * size > _PARALLEL_PAIRS and os.getpid() == _FIRST_PROCESS
        threads = torch.get_num_threads() if shared else 1
        is_double = lanes.x.dtype == torch.float64
        if self.function(ctypes.byref(job), is_double, self.vector_bytes, self.parallel, threads):
            raise MemoryError("the fused kernel could not get its working memory")


@functools.cache
def load() -> Library | str:
    """The library, or why the torch tiles run in its place."""
    if os.environ.get("TORCHMIS_KERNEL") == "tiles":
        return "TORCHMIS_KERNEL is set to tiles"
    if not LIBRARY.exists():
        return "no C compiler worked at install"
    try:
        library = ctypes.CDLL(str(LIBRARY))
        if library.torchmis_interface() != _INTERFACE:
            return "the compiled kernel is of another version; install again"
    except (AttributeError, OSError) as error:
        return f"the compiled kernel does not load: {error}"
    library.torchmis_run.argtypes = (c_void_p, c_int, c_int, c_void_p, c_int)
    found = Library(library.torchmis_run, library.torchmis_vector_bytes(), _torch_parallel())
    if all(is_right(found, dtype, torch.device("cpu")) for dtype in (torch.float32, torch.float64)):
        return found
    return "the compiled kernel disagrees with torch; install again"


def cpu_kernel() -> str:
    """Which code sums Gaussian components on a CPU: the fused C kernel, or torch's tiles."""
    library = load()
    if isinstance(library, str):
        return f"torch tiles, because {library}"
    threads = torch.get_num_threads() if library.parallel else 1
    return f"fused C kernel, {8 * library.vector_bytes}-bit vectors, threads: {threads}"


def _torch_parallel() -> c_void_p | None:
    """Every OpenMP runtime has this entry. A second pool would compete with torch's."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, c_void_p)
    except (AttributeError, OSError):
        return None


def _packed(side: Side) -> _Side:
    return _Side(side.x.shape[1], *map(_address, (side.x, side.inverse_scales, side.log_weights)))


def _address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()

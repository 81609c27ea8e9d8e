"""Loading and calling the compiled kernel."""

import ctypes
import functools
import math
import os
from ctypes import c_double, c_int, c_int64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

_INTERFACE = 1
_FILE = Path(__file__).with_name("libgaussian_sums.so")
_FIRST_PROCESS = os.getpid()
_PARALLEL_PAIRS = 2**15  # fewer are done before a second thread has woken


class Side(NamedTuple):
    """The points or the components of R replicates, as contiguous CPU tensors."""

    x: Tensor  # [R, count, d], float32 or float64
    log_weights: Tensor | None = None  # [R, count], float64
    inverse_scales: Tensor | None = None  # like x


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
    """The kernel, the vector width that it uses here, and torch's way to start threads."""

    function: Any
    vector_bytes: int
    parallel: c_void_p | None

    def run(
        self,
        lanes: Side,
        terms: Side,
        inverse_scale: float,
        outputs: tuple[Tensor | None, ...],
        factors: Tensor | None = None,
    ) -> None:
        """Fill `outputs`: the total of each lane, and its first and second moments if given."""
        (replicates, count, dim), size = lanes.x.shape, terms.x.shape[1]
        addresses = map(_address, (factors, *outputs))
        job = _Job(replicates, dim, inverse_scale, _packed(lanes), _packed(terms), *addresses)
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
    if not _FILE.exists():
        return "no C compiler worked at install"
    try:
        library = ctypes.CDLL(str(_FILE))
        if library.torchmis_interface() != _INTERFACE:
            return "the compiled kernel is of another version; install again"
    except (AttributeError, OSError) as error:
        return f"the compiled kernel does not load: {error}"
    library.torchmis_run.argtypes = (c_void_p, c_int, c_int, c_void_p, c_int)
    found = Library(library.torchmis_run, library.torchmis_vector_bytes(), _torch_parallel())
    return found if _is_right(found) else "the compiled kernel disagrees with torch; install again"


def _is_right(library: Library) -> bool:
    """On near and far points, and terms that are 0 or NaN, which a compiler's flags can spoil."""
    place: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    x = torch.tensor([[[0.3], [-2.0], [90.0]]], **place)
    means = torch.tensor([[[0.0], [1.5], [-1.0], [math.nan]]], **place)
    log_c, total = torch.tensor([[0.0, -1.0, -math.inf, 0.0]], **place), torch.empty(1, 3, **place)
    expected = (log_c[:, None, :2] - (x - means[:, :2].mT).square() / 2).logsumexp(2)
    for dtype in (torch.float32, torch.float64):
        library.run(Side(x.to(dtype)), Side(means.to(dtype), log_c), 1.0, (total,))
        if not torch.allclose(total, expected, rtol=1e-5, atol=1e-5):
            return False
    return True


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

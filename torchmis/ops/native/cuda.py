"""Loading the Triton kernel."""

import functools
import os

import torch

from torchmis.ops.native.interface import Kernel, is_right


@functools.cache
def load(device: torch.device, dtype: torch.dtype) -> Kernel | str:
    """The kernel, compiled and tried on this GPU, or why the torch tiles run in its place."""
    if os.environ.get("TORCHMIS_KERNEL") == "tiles":
        return "TORCHMIS_KERNEL is set to tiles"
    try:
        from torchmis.ops.native.triton_sums import TritonKernel

        works = is_right(kernel := TritonKernel(), dtype, device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # no Triton, no C compiler for its launcher, or too old a card
        return f"Triton failed with {type(error).__name__}: {error}"
    return kernel if works else "the Triton kernel disagrees with torch"


def cuda_kernel(device: torch.device) -> str:
    """Which code sums Gaussian components on this GPU."""
    for dtype in (torch.float32, torch.float64):
        if isinstance(kernel := load(device, dtype), str):
            return f"torch tiles, because {kernel}"
    return "fused Triton kernel"

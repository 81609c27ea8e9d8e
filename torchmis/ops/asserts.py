"""Calling a user's function on a GPU at points where it may fail.

A CPU raises an error for an index out of range, or a probability that is none. A CUDA kernel
asserts, after which the process can never use the card again.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmis.ops.shapes import moved

# Of their first argument, these check only the shape.
_LOOK_UPS = {"index", "index_select", "gather", "take", "embedding", "_embedding_bag"}
_LOOK_UPS |= {"_embedding_bag_forward_only", "nll_loss_forward", "nll_loss2d_forward"}
_WRITES = {"index_put", "_index_put_impl", "index_add", "index_copy", "index_fill", "index_reduce"}
_WRITES |= {"put", "scatter", "scatter_add", "scatter_reduce", "masked_scatter"}
_CHECKS = {"binary_cross_entropy", "multi_margin_loss", "repeat_interleave", "_assert_async"}
_CHECKS |= {"bernoulli", "multinomial", "poisson"}


@contextlib.contextmanager
def errors_as_on_a_cpu(device: torch.device) -> Iterator[None]:
    """Inside, an operation that may assert is first tried on the CPU. That waits for the device."""
    if device.type == "cpu":
        yield
        return
    # A compiled graph would hide its operations.
    with torch.compiler.set_stance("force_eager"), _Rehearsal():
        yield


class _Rehearsal(TorchDispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, given = op.overloadpacket.__name__.rstrip("_"), kwargs or {}, list(args)
        if name in _LOOK_UPS:  # the table may be all of the user's data
            given[0] = torch.zeros((), dtype=args[0].dtype, device="cpu").expand(args[0].shape)
        is_on_device = any(isinstance(part, Tensor) and not part.is_cpu for part in args)
        if is_on_device and name in _LOOK_UPS | _WRITES | _CHECKS:
            op(*moved(given, "cpu"), **moved(kwargs, "cpu"))
        return op(*args, **kwargs)

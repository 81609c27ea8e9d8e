"""Running torch code in float64, though its data are float32."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_IN_PLACE = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__set__")


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Whatever meets a float64 value is widened.

    torch would refuse a product of matrices, and would round a scalar to its vector's float32.
    """
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with _Widening():
            yield
    finally:
        torch.set_default_dtype(before)


class _Widening(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_alone = len(args) == 1 and isinstance(args[0], Tensor)  # as in most calls
        if not is_alone and {torch.float32, torch.float64} <= _dtypes(args):
            name = getattr(func, "__name__", "")
            written = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
            args = (*args[:written], *_widened(args[written:]))
        return func(*args, **(kwargs or {}))


def _dtypes(value: Any) -> set[torch.dtype]:
    if type(value) in (list, tuple):
        return set().union(*map(_dtypes, value))
    return {value.dtype} if isinstance(value, Tensor) else set()


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value

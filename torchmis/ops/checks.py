"""Argument checks whose errors name the argument, what came and what is needed."""

import contextlib
import math
import numbers
from collections.abc import Collection, Iterator
from typing import Any

from torch.distributions import Distribution


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. Floats such as 3e6 pass when they are whole."""
    needed = f"{name} must be a whole number of at least {minimum}, got {value!r}"
    _require_real(value, needed)
    if not math.isfinite(value) or value != int(value) or value < minimum:
        raise ValueError(needed)
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    needed = f"{name} must be a finite number above 0, got {value!r}"
    _require_real(value, needed)
    if not 0 < float(value) < math.inf:
        raise ValueError(needed)
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1."""
    needed = f"{name} must be a number from 0 to 1, got {value!r}"
    _require_real(value, needed)
    if not 0 <= float(value) <= 1:
        raise ValueError(needed)
    return float(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def function(name: str, value: Any) -> None:
    """Refuse anything that cannot be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {kind_of(value)}")


def kind_of(value: Any) -> str:
    """Describe a wrong argument briefly, spotting a class given in place of an instance."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself (call it: {value.__name__}())"
    return type(value).__name__


def _require_real(value: Any, message: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)


def has_float64(name: str, device: Any) -> None:
    """Weights are always summed in float64."""
    if device.type == "mps":
        raise ValueError(f"{name} is on Apple's MPS, which has no float64. Build it on the CPU")


@contextlib.contextmanager
def no_validation() -> Iterator[None]:
    """Inside, new distributions check neither their parameters nor their values."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)

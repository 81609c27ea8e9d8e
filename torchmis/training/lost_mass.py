"""Has training left a mode behind? Validations cannot show one that no parameters ever reached."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmis.partition.function import partition_function
from torchmis.settings import FAR_TOO_HIGH, SIGNIFICANT

_TOLERANCE = 0.1
_SHARE, _FEWEST_CALLS = 0.25, 50_000  # of the fit's calls, and the least that could find anything


def least_log_z(log_target: Callable[[Tensor], Tensor], start: Any, calls: int, seed: int) -> float:
    """By `partition_function`, from the proposal as it was before a fit of so many calls."""
    if (allowed := int(_SHARE * calls)) < _FEWEST_CALLS:
        return -math.inf
    options: dict[str, Any] = {"seed": seed, "progress": False, "distributed": False}
    with contextlib.suppress(TypeError, ValueError):  # it does not take every start
        result = partition_function(log_target, start, _TOLERANCE, max_calls=allowed, **options)
        return result.log_z - (SIGNIFICANT * result.std_error if result.reliable else FAR_TOO_HIGH)
    return -math.inf

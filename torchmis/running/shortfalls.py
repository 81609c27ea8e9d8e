"""Trained objects that are known to miss mass. No weight of theirs could show that."""

import weakref
from typing import Any

from torch import nn

from torchmis.estimators.findings import Finding
from torchmis.results.result import Result

_ERRORS = 3
_known = weakref.WeakKeyDictionary[nn.Module, tuple[Any, float]]()


def remember(trained: nn.Module, log_target: Any, least_log_z: float | None) -> None:
    """`None` forgets."""
    if least_log_z is None:
        _known.pop(trained, None)
    else:
        _known[trained] = log_target, least_log_z


def text_for(log_z: float, least_log_z: float) -> str:
    """What to tell the user."""
    return (
        f"Training has left mass behind: log Z is at least {least_log_z:.3f}, but this sampler "
        f"reaches {log_z:.3f}. Start from a component in each mode, or learn less of the start."
    )


def shortfalls(result: Result, log_target: Any, *parts: Any) -> list[Finding]:
    """Of an estimate that was made with these objects."""
    known = (_known[part] for part in parts if isinstance(part, nn.Module) and part in _known)
    highest = result.log_z + _ERRORS * result.std_error
    floors = {floor for target, floor in known if target == log_target and floor > highest}
    return [Finding(text_for(result.log_z, floor)) for floor in floors]

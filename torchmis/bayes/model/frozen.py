"""Frozen values as plain containers and tensors, which a checkpoint reads without running code."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}


def storable(kind: Kind) -> Kind:
    """Let checkpoints hold this `NamedTuple`. Its name and fields become part of their format."""
    _KINDS[kind.__name__] = kind
    return kind


def pack(value: Any) -> Any:
    """`value` with every named tuple in it turned into a dict."""
    if hasattr(value, "_fields"):
        fields = {name: pack(part) for name, part in value._asdict().items()}
        return {"kind": _KINDS[type(value).__name__].__name__, "fields": fields}
    if isinstance(value, Tensor):
        return value.cpu()
    return tuple(map(pack, value)) if isinstance(value, tuple) else value


def unpack(packed: Any, device: torch.device) -> Any:
    """The inverse of `pack`. Fields that have since gone are dropped; new ones take defaults."""
    if isinstance(packed, dict):
        kind, fields = _KINDS[packed["kind"]], packed["fields"]
        return kind(
            **{name: unpack(fields[name], device) for name in kind._fields if name in fields}
        )
    if isinstance(packed, tuple):
        return tuple(unpack(part, device) for part in packed)
    return packed.to(device) if isinstance(packed, Tensor) else packed

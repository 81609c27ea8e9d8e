"""A step's outcome as plain containers and tensors, which a checkpoint reads without running code.

These are a cache and no format: only the code that wrote them, known by its `revision`, reads them.
"""

import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


@functools.cache
def revision() -> str:
    """It changes with any change to the package's source."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def pack(value: Any) -> Any:
    """`value` with every named tuple in it turned into a dict."""
    if isinstance(value, Tensor):
        return value.cpu()
    if not isinstance(value, tuple):
        return value
    parts, kind = tuple(map(pack, value)), type(value)
    return parts if kind is tuple else {"kind": (kind.__module__, kind.__name__), "parts": parts}


def unpack(packed: Any, device: torch.device) -> Any:
    """The inverse of `pack`."""
    if isinstance(packed, dict):
        module, name = packed["kind"]
        # This builds nothing but a tuple, and calls no code of the class that the file names.
        return tuple.__new__(getattr(sys.modules[module], name), unpack(packed["parts"], device))
    if isinstance(packed, tuple):
        return tuple(unpack(part, device) for part in packed)
    return packed.to(device) if isinstance(packed, Tensor) else packed

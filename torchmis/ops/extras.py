"""Importing optional dependencies."""

import importlib
from typing import Any


def optional_import(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"this needs {module.partition('.')[0]}: pip install 'torchmis[{extra}]'"
        raise ImportError(message) from error

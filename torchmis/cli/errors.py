"""Mistakes in a config, which get one line and no traceback."""

import difflib
from collections.abc import Iterable


class ConfigError(ValueError):
    """Something that the user can mend in the config or on the command line."""


def unknown(kind: str, name: object, known: Iterable[str]) -> ConfigError:
    """An error that names what was not found, and the nearest thing that exists."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.4)
    if nearest:
        return ConfigError(f"unknown {kind} {name!r}; did you mean {by_lower[nearest[0]]!r}?")
    return ConfigError(f"unknown {kind} {name!r}; choose from {', '.join(by_lower.values())}")

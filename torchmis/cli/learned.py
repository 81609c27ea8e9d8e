"""The parameters that `tune` hands to `estimate`."""

from pathlib import Path
from typing import Any

from torch import nn

from torchmis.cli.errors import ConfigError
from torchmis.results import storage


def save(path: Path, proposal: Any, estimator: nn.Module) -> None:
    """Write the parameters of both."""
    storage.write(path, "learned", {"parameters": dict(_both(proposal, estimator).state_dict())})


def load(path: Path, proposal: Any, estimator: nn.Module) -> None:
    """Put saved parameters into objects that were built as they were for `tune`."""
    try:
        _both(proposal, estimator).load_state_dict(storage.read(path, "learned")["parameters"])
    except RuntimeError as error:
        raise ConfigError(f"{path} does not fit this proposal and estimator: {error}") from error


def _both(proposal: Any, estimator: nn.Module) -> nn.Module:
    parts = {"proposal": proposal, "estimator": estimator}
    return nn.ModuleDict(
        {name: part for name, part in parts.items() if isinstance(part, nn.Module)}
    )

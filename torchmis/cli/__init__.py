"""The `torchmis` command."""

from torchmis.cli.main import main

__all__ = ["main"]

"""Reading a user's text file."""

from pathlib import Path


def read_text(path: Path) -> str:
    """In UTF-8, with or without the mark that Windows puts first."""
    try:
        return path.read_text("utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not UTF-8 text at byte {error.start}; save it as that"
        ) from error

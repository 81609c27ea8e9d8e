"""The folder that a run writes. No run ever overwrites another."""

import contextlib
import dataclasses
import itertools
import json
import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchmis.cli import yaml_text
from torchmis.cli.errors import ConfigError
from torchmis.cli.objects import with_defaults

RESULT_VERSION = 1
_RUNS = Path("runs")
_RUN_FILES = (
    "config.yaml",
    "result.*",
    "learned.pt",
    "estimate.yaml",
    "figure.png",
    "table.csv",
)


def require_unused(out: Path | None) -> None:
    """Refuse, before any work is done, a folder that cannot take the run."""
    if out is None:
        return _require_writable(_RUNS)
    if not next(path for path in (out, *out.resolve().parents) if path.exists()).is_dir():
        raise ConfigError(f"--out {out} is a file, or lies under one")
    if taken := [path for pattern in _RUN_FILES for path in out.glob(pattern)]:
        raise ConfigError(f"--out {out} already holds a run ({taken[0].name}); give a new folder")
    return _require_writable(out)


def _require_writable(folder: Path) -> None:
    """By trying, with nothing left behind."""
    wanted = folder.resolve()
    existing = next(path for path in (wanted, *wanted.parents) if path.exists())
    try:
        with tempfile.TemporaryDirectory(dir=existing) as trial:
            Path(trial, wanted.relative_to(existing)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot write a run to {folder}: {error.strerror}") from error


def _names(out: Path | None, command: str) -> Iterator[Path]:
    base = out or _RUNS / f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    yield base
    yield from (Path(f"{base.resolve()}-{count}") for count in itertools.count(2))


@contextlib.contextmanager
def reserved(out: Path | None, command: str) -> Iterator[Path]:
    """A folder for the events of a run that is under way. One that fails at once leaves none.

    Events alone do not make a folder used, so a run that resumes can continue its curves.
    """
    for folder in _names(out, command):
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        with contextlib.suppress(FileExistsError):
            folder.resolve().mkdir(parents=True, exist_ok=out is not None)
            break
    try:
        yield folder
    except BaseException:
        with contextlib.suppress(OSError):  # if it is not empty
            for path in made:
                path.rmdir()
        raise


def create(out: Path | None, command: str, settings: Any) -> Path:
    """Claim a folder by writing the config into it. If it was taken meanwhile, claim the next."""
    for folder in _names(out, command):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            write_config(folder / "config.yaml", settings)
        except FileExistsError:
            continue
        break
    return folder


def write_config(path: Path, settings: Any) -> None:
    """Every setting, so that the file alone repeats the run."""
    text = yaml_text.dump(with_defaults(dataclasses.asdict(settings)))
    with path.open("x", encoding="utf-8") as file:
        file.write(text)


def write_result(folder: Path, content: dict[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is text such as "-inf"."""
    text = json.dumps(_strict({"format_version": RESULT_VERSION} | content), indent=2)
    (folder / "result.json").write_text(text + "\n", encoding="utf-8")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value

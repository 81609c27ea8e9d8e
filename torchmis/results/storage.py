"""Versioned files that are written atomically and read without running any code."""

import io
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

PathLike = str | os.PathLike[str]

PATH_TYPES = str | os.PathLike

VERSIONS = {"result": 5, "results": 1, "checkpoint": 4, "learned": 1, "states": 1}


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves the old one whole."""
    path, buffer = Path(path), io.BytesIO()
    torch.save({"format": f"torchmis.{kind}", "version": VERSIONS[kind], **content}, buffer)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(buffer.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        reason = f"cannot write the {kind} {path}: {error.strerror}. Any earlier file is unchanged"
        raise OSError(error.errno, reason) from error


def read(path: PathLike, kind: str) -> dict[str, Any]:
    """The content of a file of this kind, with its tensors on the CPU."""
    data = io.BytesIO(Path(path).read_bytes())
    try:
        # torch does not verify the checksums that it writes.
        if zipfile.ZipFile(data).testzip() is not None:
            raise zipfile.BadZipFile("a checksum does not match")
        data.seek(0)
        content = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a torchmis {kind} file") from error
    if not isinstance(content, dict) or content.pop("format", None) != f"torchmis.{kind}":
        raise ValueError(f"{path} is not a torchmis {kind} file")
    version = content.pop("version", None)
    if not isinstance(version, int) or version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has {kind} format version {version}, newer than the version "
            f"{VERSIONS[kind]} that this torchmis reads. Upgrade torchmis"
        )
    return content

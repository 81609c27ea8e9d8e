"""From a Stan file to a loaded library, by the compiler and headers that httpstan ships."""

import ctypes
import hashlib
import importlib.util
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from torchmis.frontends.stan.split import Split, split
from torchmis.ops.text import read_text

_BATCHES = Path(__file__).with_name("batches.cpp")
_FLAGS = ("-O2", "-std=c++17", "-w", "-shared", "-fPIC", "-fvisibility=hidden")
_MACROS = ("-D_REENTRANT", "-DBOOST_DISABLE_ASSERTS")
_SOLVERS = ("cvodes", "idas", "kinsol", "nvecserial")


class Source(NamedTuple):
    """What stanc makes of a program."""

    cpp: str
    split: Split
    inputs: dict[str, Any]  # the type and the number of dimensions of each entry of its data

    @classmethod
    def of(cls, path: Path) -> "Source":
        """A mistake in the program is a `ValueError` with stanc's own message."""
        text = read_text(path)
        with tempfile.TemporaryDirectory() as folder:

            def stanc(text: str, *options: str) -> str:
                (program := Path(folder, "model.stan")).write_text(text, "utf-8")
                (out := Path(folder, "out")).unlink(missing_ok=True)
                # From the program's own folder, since a comma would part that folder's name.
                own = [_httpstan() / "stanc", "--include-paths=.", f"--filename-in-msg={path.name}"]
                done = _run([*own, *options, f"--o={out}", program], path.resolve().parent)
                if done.returncode:
                    raise ValueError(f"Stan cannot read {path}:\n{done.stderr.strip()}")
                return out.read_text("utf-8") if out.exists() else done.stdout

            inputs = json.loads(stanc(text, "--info"))["inputs"]
            if "#include" in text:
                text = stanc(text, "--auto-format", "--canonicalize=includes,strip-comments")
            parts = split(text)
            # The list of stanc's options, with their paths, would spoil the cache.
            cpp = re.sub(r'"stancflags = .*"', '""', stanc(parts.text))
        return cls(cpp, parts, inputs)

    def library(self) -> ctypes.PyDLL:
        """Built once for each content. It keeps Python's lock, as Stan's gradients share state."""
        home = _httpstan()
        versions = (home / "include/stan/math/version.hpp").read_text() + platform.platform()
        content = self.cpp + _BATCHES.read_text() + versions + " ".join(_FLAGS + _MACROS)
        target = _cache() / f"{hashlib.sha256(content.encode()).hexdigest()[:32]}.so"
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(target.with_suffix(".lock")):
                if not target.exists():
                    self._build(home, target)
        ctypes.CDLL(str(_threads_library(home)))
        return ctypes.PyDLL(str(target))

    def _build(self, home: Path, target: Path) -> None:
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        if shutil.which(compiler[0]) is None:
            raise FileNotFoundError(
                f"from_stan needs a C++ compiler, but {compiler[0]!r} was not found. Install g++ "
                "or clang++, or name one in CXX"
            )
        print("torchmis: building the Stan program, once, in about a minute", file=sys.stderr)
        libraries = [home / "lib" / f"libsundials_{name}.a" for name in _SOLVERS]
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            Path(folder, "model.hpp").write_text(self.cpp, "utf-8")
            built = Path(folder, target.name)
            inputs = ["-I", folder, "-I", home / "include", _BATCHES, *libraries]
            done = _run(
                [*compiler, *_FLAGS, *_MACROS, *inputs, _threads_library(home), "-o", built]
            )
            if done.returncode:
                raise RuntimeError(
                    f"{compiler[0]} failed on the Stan program:\n{done.stderr[-2000:]}"
                )
            built.replace(target)  # so that no process ever loads half a file


def _run(command: list, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    options: dict[str, Any] = {"capture_output": True, "text": True, "errors": "replace"}
    return subprocess.run(command, cwd=folder, check=False, **options)


def _httpstan() -> Path:
    """Its folder. Importing it would load a web server."""
    found = importlib.util.find_spec("httpstan")
    if found is None or found.origin is None:
        raise ImportError("this needs httpstan: pip install 'torchmis[stan]'")
    return Path(found.origin).parent


def _threads_library(home: Path) -> Path:
    return max((home / "lib").glob("libtbb.*"))


def _cache() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchmis")
    return Path(os.environ.get("TORCHMIS_CACHE") or usual).resolve() / "stan"

"""From a Stan file to a loaded library, by the compiler and headers that httpstan ships."""

import ctypes
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from torchmis.ops.text import read_text

_BATCHES = Path(__file__).with_name("batches.cpp")
_FLAGS = ("-O2", "-std=c++17", "-w", "-shared", "-fPIC", "-fvisibility=hidden")
_MACROS = ("-D_REENTRANT", "-DBOOST_DISABLE_ASSERTS")
_SOLVERS = ("cvodes", "idas", "kinsol", "nvecserial")


class Source(NamedTuple):
    """What stanc makes of a program."""

    cpp: str
    text: str  # with its includes, and without its comments
    suspects: list[str]  # parameters in which stanc sees no prior, at times wrongly

    @classmethod
    def of(cls, path: Path) -> "Source":
        """A mistake in the program is a `ValueError` with stanc's own message."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.stan").write_text(read_text(path), "utf-8")

            def stanc(*options: str) -> tuple[str, str]:
                includes = f"--include-paths={os.path.relpath(path.resolve().parent)}"
                own = [_httpstan() / "stanc", includes, f"--filename-in-msg={path.name}", *options]
                done = _run([*own, f"--o={folder}/out", Path(folder, "model.stan")])
                if done.returncode:
                    raise ValueError(f"Stan cannot read {path}:\n{done.stderr.strip()}")
                return Path(folder, "out").read_text("utf-8"), done.stderr

            warnings = " ".join(stanc("--warn-pedantic")[1].split())
            text = stanc("--auto-format", "--canonicalize=includes,strip-comments")[0]
            # The list of stanc's options, with their paths, would spoil the cache.
            cpp = re.sub(r'"stancflags = .*"', '""', stanc()[0])
        return cls(cpp, text, re.findall(r"parameter (\w+) has no priors", warnings))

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


def _run(command: list) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)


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

"""Compiles the fused CPU kernel at install. Without a compiler, torchmis runs on torch alone."""

import os
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("torchmis/ops/native/gaussian_sums.c")
LIBRARY = SOURCE.with_name("libgaussian_sums.so")
FLAGS = ["-O2", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]


class KernelHook(BuildHookInterface):
    """Builds beside the source, so that an editable install finds the library too."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source, library = Path(self.root, SOURCE), Path(self.root, LIBRARY)
        compiler = shlex.split(os.environ.get("CC", "cc"))
        extra = shlex.split(os.environ.get("CFLAGS", ""))
        try:
            library.unlink(missing_ok=True)
            subprocess.run([*compiler, *FLAGS, *extra, source, "-o", library, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The fused kernel is not built, so torch will run: {error}")
            return
        # It is loaded by ctypes, and so suits any version of Python.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append(LIBRARY.as_posix())

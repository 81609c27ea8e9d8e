"""Compiles the fused CPU kernel at install. Without a compiler, torchmis runs on torch alone."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from platform import mac_ver, machine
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
        # Clusters set -ffast-math, under which infinities and NaN go wrong. The last flag wins.
        extra = ["-O3" if flag == "-Ofast" else flag for flag in extra]
        last = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno"]
        last += ["-static"] * (os.name == "nt")  # or it would need MinGW's runtime
        try:
            library.unlink(missing_ok=True)
            subprocess.run(
                [*compiler, *FLAGS, *extra, *last, source, "-o", library, "-lm"], check=True
            )
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The fused kernel is not built, so torch will run: {error}")
            return
        # It is loaded by ctypes, and so suits any version of Python.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        if sys.platform == "darwin":  # where Python may be universal, but the library is not
            target = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or mac_ver()[0]
            major, minor, *_ = f"{target}.0".split(".")
            platform = f"macosx_{major}_{minor if major == '10' else 0}_{machine()}"
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append(LIBRARY.as_posix())

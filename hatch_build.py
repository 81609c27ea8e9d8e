"""Compiles the fused CPU kernel at install. Without a compiler, torchmis runs on torch alone."""

import os
import runpy
import sys
import sysconfig
from pathlib import Path
from platform import mac_ver, machine
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = Path("torchmis/ops/native")


class KernelHook(BuildHookInterface):
    """Builds beside the source, so that an editable install finds the library too."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(str(Path(self.root, NATIVE, "build.py")))
        if failure := script["build"]():
            self.app.display_warning(failure)
            return
        # It is loaded by ctypes, and so suits any version of Python.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        if sys.platform == "darwin":  # where Python may be universal, but the library is not
            target = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or mac_ver()[0]
            major, minor, *_ = f"{target}.0".split(".")
            platform = f"macosx_{major}_{minor if major == '10' else 0}_{machine()}"
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append((NATIVE / script["LIBRARY"].name).as_posix())

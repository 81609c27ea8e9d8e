"""Compiling the C kernel. The install runs this file alone, so it imports nothing of torchmis."""

import os
import shlex
import subprocess
from pathlib import Path

SOURCE = Path(__file__).with_name("gaussian_sums.c")
LIBRARY = SOURCE.with_name("libgaussian_sums.so")
_FLAGS = ["-O2", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]


def build() -> str | None:
    """Put the library beside its source, or return why that failed."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    extra = shlex.split(os.environ.get("CFLAGS", ""))
    # Clusters set -ffast-math, under which infinities and NaN go wrong. The last flag wins.
    extra = ["-O3" if flag == "-Ofast" else flag for flag in extra]
    last = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno"]
    last += ["-static"] * (os.name == "nt")  # or it would need MinGW's runtime
    try:
        LIBRARY.unlink(missing_ok=True)
        subprocess.run(
            [*compiler, *_FLAGS, *extra, *last, SOURCE, "-o", LIBRARY, "-lm"], check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        return f"The fused kernel is not built, so torch will run: {error}"
    return None

"""Targets and checks that many tests share.

Statistical checks allow four standard errors, which a right answer exceeds once in 15,000 tries.
"""

import math
import subprocess
import sys
from pathlib import Path

import torch
from torch.distributions import Categorical, Normal

import torchmis as tm

ROOT = Path(__file__).parents[1]

SKEWED_LOG_Z = math.log(3 / 30)
SKEWED_MEAN = 2 / 7
ALPHA, MEANS, SCALES = [0.5, 0.3, 0.2], [0.1, 0.4, 0.7], [0.3, 0.4, 0.5]


def double(values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


def skewed(x):
    """3 x (1 - x)^4 on [0, 1]: skewed, bounded, and with Z = 0.1."""
    inside = (x > 0) & (x < 1)
    safe = torch.where(inside, x, 0.5)
    return torch.where(inside, math.log(3) + safe.log() + 4 * (-safe).log1p(), -math.inf)


def small_pool(device="cpu", dtype=torch.float64):
    alpha, means, scales = (double(part, device).to(dtype) for part in (ALPHA, MEANS, SCALES))
    return tm.Mixture(Categorical(alpha), Normal(means, scales))


def assert_right(result, log_z, at_most):
    """Within four errors, with an error bar small enough for that to mean something."""
    assert result.std_error <= at_most
    assert abs(result.log_z - log_z) <= 4 * result.std_error


def assert_identical(a, b):
    assert a.scalars() == b.scalars()
    for name in ("replicate_log_z", "samples", "log_weights", "trace"):
        torch.testing.assert_close(
            getattr(a, name), getattr(b, name), rtol=0, atol=0, equal_nan=True
        )


def warns_of(result, words):
    return any(words in text for text in result.warnings)


def python(*arguments, cwd=None, timeout=200):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=timeout)


def torchrun(*arguments, cwd=None):
    """Two processes on loopback."""
    where = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return python("-m", "torch.distributed.run", "--nproc-per-node=2", *where, *arguments, cwd=cwd)

"""A card's rate of exponentials when it does nothing else."""

import torch
import triton
import triton.language as tl

BLOCK = 512


@triton.jit
def _chain(x, turns, BLOCK: tl.constexpr):
    at = x + tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    values = tl.load(at)
    for _ in range(turns):
        values = tl.exp2(-values)
    tl.store(at, values)


def in_registers(x, turns):
    """Replace whole blocks of `x` by 2⁻ˣ so many times, and return the count."""
    with torch.cuda.device_of(x):
        _chain[(len(x) // BLOCK,)](x, turns, BLOCK)
    return turns * len(x)

"""Compile the Triton kernels for a GPU that need not be there, and print what each uses of it.

Usage: python -m tests.triton_offline 90
"""

import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchmis.ops.native.interface import is_right
from torchmis.ops.native.triton_sums import TritonKernel


def compile_in_place_of_running(kernel, *arguments, grid, warmup, num_warps, **flags):
    given = dict(zip(kernel.arg_names, arguments, strict=False)) | flags
    constants = {name: value for name, value in given.items() if name.isupper() or value is None}
    types = {name: "constexpr" if name in constants else mangle_type(given[name]) for name in given}
    target = GPUTarget("cuda", int(sys.argv[1]), 32)
    built = triton.compile(ASTSource(kernel, types, constants), target, {"num_warps": num_warps})
    with tempfile.NamedTemporaryFile() as file:
        file.write(built.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        )
    registers, stack = map(int, re.search(rb"REG:(\d+) STACK:(\d+)", usage).groups())
    print(f"{built.name} {types['x']} {flags}", end=" ")
    print(f"registers: {registers}, shared memory: {built.metadata.shared}, stack: {stack}")


if __name__ == "__main__":
    triton.JITFunction.run = compile_in_place_of_running
    for dtype in (torch.float32, torch.float64):
        is_right(TritonKernel(), dtype, torch.device("cpu"))

"""A simulated accelerator, in the CPU's memory, that behaves as CUDA does at its worst.

It refuses stray tensors, what `use_deterministic_algorithms` refuses there, and racing writes. It
draws other numbers from a seed than the CPU does, ends the process where a kernel would assert,
and counts waits. Registering it changes torch for good, so it runs in a process of its own:
python -m tests.second_device [--fused] [CHECK ...] prints the rows of `torchmis check`, as JSON.
"""

import collections
import contextlib
import json
import random
import re
import sys
import traceback
from types import SimpleNamespace

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchmis.ops import fused
from torchmis.ops.native import library

NAME = "simulated"
WAITS = collections.Counter()
"""By the line of torchmis that waited."""
CARD = SimpleNamespace(is_noisy=False, random=torch.Generator().get_state())
"""Whether running sums vary in their last digit, and the state of its generator."""

aten = torch.ops.aten
_READS = {
    aten._local_scalar_dense,
    aten.is_nonzero,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten.bincount,
    aten._unique2,
    aten.unique_dim,
    aten.unique_consecutive,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_COPIES = {aten.copy_, aten._copy_from}
_NOT_DETERMINISTIC = {
    aten.median.dim,
    aten.nanmedian.dim,
    aten.put.default,
    aten.put_.default,
    aten.histc.default,
    aten.upsample_linear1d_backward.default,
}
_ASSERTS = re.compile("out of bounds|out of range|between 0 and 1|in \\[0, 1\\]|probability tensor")


class DeviceSideAssert(BaseException):
    """Nothing that catches errors recovers from it."""


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout
        )
        made.held = held
        return made

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"cannot convert a tensor on {NAME} to NumPy; use .cpu() first")
        return self.detach().cpu().numpy()

    def __reduce_ex__(self, protocol):
        raise TypeError("whoever reads this pickle would have to open the same card")

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"{NAME}({self.held})"


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _wait():
    lines = (at for at in traceback.walk_stack(None) if "/torchmis/" in at[0].f_code.co_filename)
    frame, line = next(lines, (None, 0))
    WAITS[f"{frame.f_code.co_filename.rpartition('/torchmis/')[2]}:{line}" if frame else ""] += 1


def _run(op, args, kwargs):
    tensors = [part for part in tree_leaves((args, kwargs)) if isinstance(part, torch.Tensor)]
    has_input, asked = any(isinstance(part, OnDevice) for part in tensors), kwargs.get("device")
    stays = has_input if asked is None else asked.type == NAME
    if not (has_input or stays):
        return op(*args, **kwargs)
    if _waits(op, args, kwargs, tensors, has_input != stays):
        _wait()
    held, options = tree_map(lambda part: getattr(part, "held", part), (args, kwargs))
    options = options if asked is None else options | {"device": torch.device("cpu")}
    found = _as_cuda_would(op, held, options) if stays else op(*held, **options)
    if op.overloadpacket in _COPIES:
        return args[0]
    if not stays:
        return found
    found = tree_map(lambda part: OnDevice(part) if type(part) is torch.Tensor else part, found)
    return return_and_correct_aliasing(op, args, kwargs, found) if has_input else found


def _as_cuda_would(op, args, kwargs):
    kind = op.overloadpacket
    if op in _NOT_DETERMINISTIC or (kind is aten.bincount and args[1:] and args[1] is not None):
        raise RuntimeError(f"{op} does not have a deterministic implementation")
    try:
        with (
            _own_stream()
            if torch.Tag.nondeterministic_seeded in op.tags
            else contextlib.nullcontext()
        ):
            found = op(*args, **kwargs)
    except (IndexError, RuntimeError) as error:
        if _ASSERTS.search(str(error)):
            raise DeviceSideAssert(op) from error
        raise
    if _races(op, args, found):
        raise RuntimeError(f"{op} writes different values to one place, and any of them may stay")
    if kind is aten.linalg_cholesky_ex:
        found[1].masked_fill_(args[0].isnan().flatten(-2).any(-1), 0)
    if CARD.is_noisy and kind is aten.cumsum and found.dtype == torch.float64:
        found *= 1 + random.choice([-1, 0, 1]) * 2.0**-52
    return found


def _races(op, args, found):
    if op.overloadpacket in _INDEXING - {aten.index} and not any(args[3:4]):
        kept, written = aten.index(found, args[1]), args[2]
    elif op in (aten.scatter.src, aten.scatter_.src):
        kept, written = found.gather(*args[1:3]), args[3][tuple(map(slice, args[2].shape))]
    else:
        return False
    return bool(((kept != written) & ~written.isnan()).any())


@contextlib.contextmanager
def _own_stream():
    outer = torch.get_rng_state()
    torch.set_rng_state(CARD.random)
    try:
        yield
    finally:
        CARD.random = torch.get_rng_state()
        torch.set_rng_state(outer)


def _waits(op, args, kwargs, tensors, changes_device):
    """Whether CUDA would wait. It raises where CUDA would."""
    kind = op.overloadpacket
    on_cpu = [part for part in tensors if not isinstance(part, OnDevice)]
    if kind in _COPIES or kind is aten._to_copy:
        return changes_device or bool(on_cpu)
    if kwargs.get("device") is not None:
        return False
    if kind in _INDEXING and isinstance(args[0], OnDevice):
        indices = [index for index in args[1] if index is not None]
        on_cpu = [part for part in on_cpu if not any(part is index for index in indices)]
        is_fill = kind is not aten.index and len(indices) == 1 and not args[2].ndim
        if not on_cpu or not on_cpu[0].ndim:
            return any(i.is_cpu or (i.dtype == torch.bool and not is_fill) for i in indices)
    is_written = op._schema.is_mutable and not isinstance(args[0], OnDevice | list | int | float)
    takes_numbers = kind not in (aten.cat, aten.stack, aten.searchsorted) and not is_written
    if any(part.ndim or not takes_numbers for part in on_cpu):
        raise RuntimeError(f"{op} expected all tensors on one device, but found {NAME} and cpu")
    return kind in _READS or (op is aten.repeat_interleave.Tensor and not kwargs.get("output_size"))


class _Generator(torch.Generator):
    """The device's is of the CPU's kind, but takes a seed in another way."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self.mask = 0x5EED * (torch.device(device).type == NAME)

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ self.mask)


@contextlib.contextmanager
def second_device():
    module = SimpleNamespace(
        is_initialized=lambda: True,
        is_available=lambda: True,
        _is_in_bad_fork=lambda: False,
        current_device=lambda: 0,
        device_count=lambda: 1,
        manual_seed_all=lambda seed: None,
        synchronize=lambda device=None: None,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        get_rng_state=lambda device: CARD.random,
        set_rng_state=lambda state, device: setattr(CARD, "random", state),
    )
    backend_registration._setup_privateuseone_for_python_backend(NAME, module)
    torch.Generator = _Generator
    # `torch.tensor` makes and fills its result out of the sight of any mode.
    library = torch.library.Library("aten", "IMPL")
    for op in (aten.empty_strided.default, aten.empty.memory_format, aten.copy_.default):
        library.impl(op, lambda *args, op=op, **kwargs: _run(op, args, kwargs), "PrivateUse1")
    with _Factories(), torch.autograd.set_multithreading_enabled(False):
        yield torch.device(NAME, 0)


class _Fused:
    """Stands where the Triton kernel does on CUDA, with the C kernel's arithmetic."""

    def __getattr__(self, name):
        def call(*args):
            args = tree_map(lambda part: getattr(part, "held", part), args)
            return tree_map_only(torch.Tensor, OnDevice, getattr(library.load(), name)(*args))

        return call


def give_it_a_kernel():
    on_cpu = fused.kernel_for
    fused.kernel_for = lambda x: on_cpu(x) if x.is_cpu else _Fused()


def teach_lightning(device):
    import pytorch_lightning as pl

    class Accelerator(pl.accelerators.CPUAccelerator):
        def setup_device(self, device):
            pass

        @staticmethod
        def get_parallel_devices(devices):
            return [device]

    def trainer(real=pl.Trainer, **options):
        strategy = pl.strategies.SingleDeviceStrategy(device)
        return real(**options | {"accelerator": Accelerator(), "strategy": strategy})

    pl.Trainer = trainer


def main():
    from torchmis.cli.exact_cases import CASES
    from torchmis.running.function import UserFunction

    batches, evaluate = collections.Counter(), UserFunction._evaluate

    def counted(*arguments):
        batches["batches"] += 1
        return evaluate(*arguments)

    UserFunction._evaluate = counted
    with second_device() as device:
        if "--fused" in sys.argv:
            sys.argv.remove("--fused")
            give_it_a_kernel()
        for name in sys.argv[1:] or CASES:
            if name in ("training", "langevin"):
                teach_lightning(device)
            WAITS.clear()
            batches.clear()
            row = {"name": name, "is_right": CASES[name].run(device).is_right}
            row["batches"] = batches["batches"]  # none for mbar
            print(json.dumps(row | {"waits": WAITS.total(), "lines": WAITS.most_common(30)}))


if __name__ == "__main__":
    main()

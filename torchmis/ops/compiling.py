"""`compile=True`: running a function as one graph of `torch.compile`, or as it is if that fails."""

import collections
import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.distributions import Distribution

from torchmis.ops.checks import kind_of, no_validation

Found = TypeVar("Found")

BACKEND = "inductor"
"""Tests count graphs with a quicker one."""

# A move has a graph for each kind of proposal, with gradients and without, and for one replicate.
_MOST_GRAPHS = 12
_INDUCTOR = {
    "fallback_random": True,  # so that a seed gives the same draws, compiled or not
    "reorder_for_locality": torch.__version__ >= "2.12",  # before, it swaps those draws
    "cpp.enable_loop_tail_vec": False,  # a few coordinates are quicker one by one than masked
    "size_asserts": False,
    "alignment_asserts": False,
}

_compiler: ContextVar["Compiler | None"] = ContextVar("compiler", default=None)
_graph = SimpleNamespace(is_learning=False, afterwards=[])  # a graph cannot read a ContextVar


class Compiler:
    """One call's, or one fit's, wish to compile. torch keeps the graphs, between calls too."""

    def __init__(self, is_wanted: Any) -> None:
        if not isinstance(is_wanted, bool):
            raise TypeError(f"compile must be True or False, got {kind_of(is_wanted)}")
        self.was_asked = self.is_on = is_wanted
        self.graphs, self._running = collections.Counter[str](), ""

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Inside, `compiled` functions use this."""
        token = _compiler.set(self)
        try:
            with _settings() if self.is_on else contextlib.nullcontext():
                yield
        finally:
            _compiler.reset(token)

    def give_up(self, cause: str) -> None:
        """Warn, once."""
        if self.is_on:
            self.is_on = False
            warnings.warn(
                f"compile=True failed, so torchmis runs uncompiled: {cause}", stacklevel=2
            )

    def run(self, fn: Callable[..., Found], *arguments: Any) -> Found | None:
        """`None` if it does not compile."""
        self._running, _graph.is_learning = fn.__qualname__, torch.is_grad_enabled()
        try:
            # A graph cannot branch on values, as the checks of torch's distributions do.
            with no_validation():
                found = _optimised(fn)(*arguments)
        except (
            torch._dynamo.exc.TorchDynamoException,
            torch._dynamo.exc.FailOnRecompileLimitHit,
        ) as error:
            self.give_up(_cause(error))
            return None
        finally:
            pending, _graph.afterwards = _graph.afterwards, []
        for action, *values in pending:
            action(*values)
        return found

    def count_graph(self) -> None:
        """Say that one is being compiled."""
        if not self.graphs:
            print("torchmis: compiling, which can take a minute the first time", file=sys.stderr)
        self.graphs[self._running] += 1
        if self.graphs[self._running] > _MOST_GRAPHS:
            raise RuntimeError("your function reads a Python value that keeps changing")


def is_wanted() -> bool:
    """Whether `compiled` would try."""
    return is_compiling() or ((compiler := _compiler.get()) is not None and compiler.is_on)


def is_learning() -> bool:
    """Whether gradients are enabled, or in a graph, whether they were when it was called."""
    return _graph.is_learning if is_compiling() else torch.is_grad_enabled()


def if_compiled(fn: Callable[..., Found], *arguments: Any) -> Found | None:
    """`fn(*arguments)` as one graph, or `None` if that is not wanted or does not work."""
    if is_compiling():
        return fn(*arguments)
    compiler = _compiler.get()
    return compiler.run(fn, *arguments) if compiler is not None and compiler.is_on else None


def compiled(fn: Callable[..., Found], *arguments: Any) -> Found:
    """`fn(*arguments)`, as one graph if that is wanted and works."""
    found = if_compiled(fn, *arguments)
    return fn(*arguments) if found is None else found


def outside_graph(action: Callable[..., Any], *values: Any) -> None:
    """For counts and checks, which a graph cannot hold: now, or when the graph has run."""
    if is_compiling():
        _graph.afterwards.append((action, *values))
    else:
        action(*values)


def constant_in_a_graph(fn: Callable[..., Found]) -> Callable[..., Found]:
    """`torch.compiler.assume_constant_result`, without the second that its import takes."""
    fn._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return fn


def let_vary(values: Tensor, *dims: int) -> None:
    """One graph serves all lengths of these dimensions. It is tuned for those of the others."""
    torch._dynamo.maybe_mark_dynamic(values, dims)
    torch._dynamo.mark_static(values, [dim for dim in range(values.ndim) if dim not in dims])


def as_input(values: Any, *varying: int) -> Tensor:
    """Alike in all that a graph is chosen by, whether it was drawn, gathered or learned."""
    values = values.clone(memory_format=torch.contiguous_format)
    if torch.is_grad_enabled() and values.is_floating_point() and not values.requires_grad:
        values = values.requires_grad_().clone()
    let_vary(values, *varying)
    return values


@functools.cache
def _optimised(fn: Callable[..., Found]) -> Callable[..., Found]:
    return torch.compile(fn, fullgraph=True, backend=_backend)


def _backend(graph: Any, inputs: list[Any]) -> Any:
    compiler = _compiler.get()
    assert compiler is not None
    compiler.count_graph()
    # Compiling the backward pass now lets its failure, too, fall back.
    with (
        torch._inductor.config.patch(_INDUCTOR),
        torch._functorch.config.patch(force_non_lazy_backward_lowering=True, donated_buffer=False),
    ):
        return torch._dynamo.lookup_backend(BACKEND)(graph, inputs)


def _settings() -> Any:
    validates = Distribution._validate_args
    import torch._inductor.config

    torch.compile(len, backend="eager")
    Distribution._validate_args = validates  # which torch's first `compile` clears for good
    limit = torch._dynamo.config.accumulated_recompile_limit  # all targets share the functions
    return torch._dynamo.config.patch(trace_autograd_ops=True, recompile_limit=limit)


def _cause(error: Exception) -> str:
    """torch's first line, and the line of code that it was reading."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    lines = [line for line in lines if "TORCHDYNAMO_VERBOSE" not in line]
    stack = getattr(error, "real_stack", None)
    place = f", at {stack[-1].filename}:{stack[-1].lineno}: {stack[-1].line}" if stack else ""
    return " ".join(lines[:2]) + place

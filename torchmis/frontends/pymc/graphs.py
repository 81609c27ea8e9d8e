"""Running a PyTensor graph of one point on batches, with its gradient.

On a batch NumPy is about as fast as C, and needs no compiler. So only the steps that NumPy would
take one number at a time are compiled.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, ancestors, rewrite_graph, vectorize_graph
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.utils import import_func_from_string

from torchmis.frontends.bridge import Arrays, Batched, Bridge

_PIECE = 256
_CHECKS = "local_check_parameter_to_ninf_switch"
_SPEEDUPS = RewriteDatabaseQuery(["fast_run"], exclude=["fusion", "inplace", "cxx_only", "BlasOpt"])

# Steps that PyTensor gives no NumPy function, by the names of their classes.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda like, x: np.broadcast_arrays(like, x)[1],
    "Clip": np.clip,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def batched(
    inputs: dict[str, Any], outputs: Sequence[Any], anchor: str | None = None, loops: bool = False
) -> Batched:
    """The outputs as a function of those inputs that they depend on.

    It reads the input `anchor` in any case, to know the size of the batch. If it `loops`,
    PyTensor itself runs it, one point at a time.
    """
    outputs = simplified(outputs)
    reached = {*ancestors(outputs), inputs.get(anchor or "")}
    used = {name: variable for name, variable in inputs.items() if variable in reached}
    variables = list(used.values())
    grads = [pt.tensor(dtype="float64", shape=part.type.shape) for part in outputs]
    backward = _Function(variables + grads, lambda: _gradients(variables, outputs, grads), loops)
    both = _Function(variables, lambda: [*outputs, *_gradients(variables, outputs, [1.0])], loops)
    bridge = Bridge(
        _Function(variables, lambda: outputs, loops),
        lambda arrays, given: backward([*arrays, *(part.astype(float) for part in given)]),
        [variable.dtype for variable in variables],
        lambda _: _PIECE,
        both=both if [(part.ndim, part.dtype) for part in outputs] == [(0, "float64")] else None,
    )
    return Batched(tuple(used), bridge)


def as_written(inputs: dict[str, Any], outputs: Sequence[Any]) -> Batched:
    """The same by PyTensor's own interpreter, which is slow, but shares no step with `batched`."""
    mode = pytensor.compile.Mode("py", None)
    function = pytensor.function(
        list(inputs.values()), simplified(outputs), mode=mode, on_unused_input="ignore"
    )

    def forward(arrays: Arrays) -> Arrays:
        with np.errstate(all="ignore"), without_compiler():
            rows = [function(*row) for row in zip(*arrays, strict=True)]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    dtypes = [variable.dtype for variable in inputs.values()]
    return Batched(tuple(inputs), Bridge(forward, lambda *_: [], dtypes, lambda _: _PIECE))


@contextlib.contextmanager
def without_compiler() -> Iterator[None]:
    """PyTensor would compile C even to fold a constant."""
    with pytensor.config.change_flags(cxx=""):
        yield


@without_compiler()
def simplified(outputs: Sequence[Any]) -> list[Any]:
    """With sums of exponentials made stable, and invalid parameters giving a density of zero."""
    tensors = [pt.as_tensor(part) for part in outputs]
    stages = ("ShapeOpt", _CHECKS, "canonicalize", "stabilize")
    graph = FunctionGraph(outputs=_copied(tensors), clone=False)
    return list(rewrite_graph(graph, include=stages).outputs)


def _copied(outputs: Sequence[Any]) -> list[Any]:
    """Rewrites change the inner graph of a `scan` in place, and that belongs to the user."""
    # From version 3 on they cannot change, and are shared.
    options = {"clone_inner_graphs": True} if pytensor.__version__.startswith("2.") else {}
    copies = clone_get_equiv([], outputs, False, False, **options)
    return [part if part.owner is None else copies[part] for part in outputs]


def substituted(
    graphs: Sequence[Any], new: Callable[[Any], Any], old: Collection[Any]
) -> list[Any]:
    """Copies with `new(variable)` in the place of each old one. The originals do not change."""
    found = {part: new(part) for part in ancestors(graphs, blockers=old) if part in old}
    for node in toposort(graphs, blockers=list(found)):
        if any(part in found for part in node.inputs):
            copy = node.clone_with_new_inputs([found.get(part, part) for part in node.inputs])
            for output, its_copy in zip(node.outputs, copy.outputs, strict=True):
                found.setdefault(output, its_copy)
    return [found.get(graph, graph) for graph in graphs]


def _gradients(inputs: list[Any], outputs: Sequence[Any], grads: list[Any]) -> list[Any]:
    total = sum((part * grad).sum() for part, grad in zip(outputs, grads, strict=True))
    smooth = [variable for variable in inputs if variable.dtype.startswith("float")]
    try:
        found = pytensor.grad(total, smooth, disconnected_inputs="ignore")
    except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
        raise RuntimeError(f"PyTensor has no gradient for this model: {error}") from error
    by_input = dict(zip(smooth, found, strict=True))
    return simplified([by_input.get(variable, variable) for variable in inputs])


class _Function:
    """Built when first called: for whole batches if that works, and otherwise for one point."""

    def __init__(
        self, inputs: list[Any], outputs: Callable[[], Sequence[Any]], loops: bool
    ) -> None:
        self.inputs, self.outputs, self.loops = inputs, functools.cache(outputs), loops

    def __call__(self, arrays: Arrays) -> Arrays:
        outputs = self.outputs()
        with np.errstate(all="ignore"):
            if not arrays:
                return _in_numpy([], outputs)()
            if not self.loops:
                try:
                    found = zip(self._on_batch(*arrays), outputs, strict=True)
                    return [_with_batch(part, like.ndim, len(arrays[0])) for part, like in found]
                except Exception:  # a real fault comes again below
                    self.loops = True
            rows = [self._on_point(*row) for row in zip(*arrays, strict=True)]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    @functools.cached_property
    def _on_batch(self) -> Callable[..., Arrays]:
        batches = [pt.tensor(dtype=of.dtype, shape=(None, *of.type.shape)) for of in self.inputs]
        outputs = vectorize_graph(self.outputs(), dict(zip(self.inputs, batches, strict=True)))
        return _in_numpy(batches, outputs)

    @functools.cached_property
    def _on_point(self) -> Callable[..., Arrays]:
        return pytensor.function(self.inputs, list(self.outputs()), on_unused_input="ignore")


def _with_batch(array: np.ndarray, rank: int, size: int) -> np.ndarray:
    return np.broadcast_to(array, (size, *array.shape[array.ndim - rank :]))


def _in_numpy(inputs: list[Any], outputs: Sequence[Any]) -> Callable[..., Arrays]:
    graph = FunctionGraph(inputs, _copied(outputs), clone=False)
    with without_compiler():
        pytensor.compile.optdb.query(_SPEEDUPS).rewrite(graph)
    return fgraph_to_python(graph, _step, type_conversion_fn=lambda data, **_: data)


def _step(op: Any, node: Any, **_: Any) -> Callable[..., Any]:
    """One node as a function of arrays."""
    if isinstance(op, Elemwise):
        function, dtype = _elementwise(op, len(node.inputs)), node.outputs[0].dtype
        if function is not None:
            # PyTensor works in the type of the result. NumPy would take True + True for True.
            if (
                dtype != "bool"
                and any(part.dtype != dtype for part in node.inputs)
                and not _keeps_types(op)
            ):
                return lambda *arrays: np.asarray(
                    function(*(np.asarray(x, dtype) for x in arrays)), dtype
                )
            return lambda *arrays: np.asarray(function(*arrays), dtype)
    if isinstance(op, Elemwise) or hasattr(op, "fgraph"):
        inputs = [variable.type() for variable in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        return pytensor.function(inputs, outputs[0] if len(outputs) == 1 else outputs)

    def perform(*arrays: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arrays, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    op.prepare_node(node, None, None, "py")
    return perform


def _keeps_types(op: Any) -> bool:
    """Whether an input would lose its meaning in the result's type, as a condition of 0.5 does."""
    return type(op.scalar_op).__name__ in ("Switch", "Abs", "Real", "Imag", "Angle", "Cast")


def _elementwise(op: Any, count: int) -> Callable[..., Any] | None:
    name, takes, gives = getattr(op.scalar_op, "nfunc_spec", None) or (None, 0, 0)
    known = _ELEMENTWISE.get(type(op.scalar_op).__name__)
    if known is None and (takes, gives) == (count, 1):
        return import_func_from_string(name)
    return known

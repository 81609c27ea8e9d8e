"""Transforms that cut a prior, as `ordered` does. PyMC does not renormalise what is left."""

import math
from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import ChainedTransform, CircularTransform, SimplexTransform

from torchmis.frontends.families import Shape
from torchmis.frontends.pymc import families
from torchmis.frontends.pymc.graphs import batched

SORTED = (
    "The prior of {name!r} is renormalised over its ordered values, which adds log {size}! to "
    "log Z. PyMC's own density lacks that term."
)

# These leave a set with no volume, or wrap the whole line round a circle.
_NOT_CUTS = (SimplexTransform, transforms.SumTo1, transforms.ZeroSumTransform, CircularTransform)


def default_transform(law: Any) -> Any:
    """PyMC's map from the support to unconstrained coordinates, or `None`."""
    return transforms._default_transform(law.owner.op, law)


def unconstraining(law: Any) -> Any:
    """The same, but an angle goes round only once."""
    transform = default_transform(law)
    is_angle = isinstance(transform, CircularTransform)
    return transforms.Interval(-math.pi, math.pi) if is_angle else transform


def is_positive(law: Any) -> bool:
    """Whether the support is known to be the positive numbers."""
    return isinstance(default_transform(law), transforms.LogTransform)


def cut_of(name: str, law: Any, transform: Any) -> Callable[[Any], Any] | None:
    """A test of whether the transform reaches a value, unless it reaches them all."""
    added = _added(law, transform)
    if not added:
        return None
    on_simplex = isinstance(default_transform(law), SimplexTransform)
    if on_simplex and len(added) == 1 and isinstance(added[0], transforms.SumTo1):
        return None
    for step in added:
        if isinstance(step, _NOT_CUTS):
            raise ValueError(
                f"{name!r} has the transform {type(step).__name__}, under which its prior does not "
                "integrate to 1. Use a distribution with that support, such as Dirichlet, "
                "ZeroSumNormal or VonMises"
            )
    return lambda value: ~pt.isnan(transform.forward(value, *law.owner.inputs)).any()


def is_sorting(law: Any, transform: Any, shape: Shape) -> bool:
    """Whether the transform only puts in order entries that have one distribution."""
    added, known = _added(law, transform), families.read(law)
    if len(added) != 1 or not isinstance(added[0], transforms.Ordered) or not shape:
        return False
    chained = isinstance(transform, ChainedTransform)
    if added[0].positive and (chained or not is_positive(law)):
        return False
    return known is not None and not known[0].event_rank and all(map(_is_level, known[1]))


def ascends(transform: Any) -> bool:
    """The direction of a sorting transform."""
    return _steps(transform)[-1].ascending


def _is_level(parameter: Any) -> bool:
    """Whether it is known to be the same along its last dimension."""
    if not parameter.ndim or parameter.type.shape[-1] == 1:
        return True
    try:
        (values,) = batched({}, [parameter])({})
    except Exception:  # it depends on other variables
        return False
    return bool((values == values[..., :1]).all())


def _steps(transform: Any) -> list[Any]:
    if isinstance(transform, ChainedTransform):
        return [step for part in transform.transform_list for step in _steps(part)]
    return [] if transform is None else [transform]


def _added(law: Any, transform: Any) -> list[Any]:
    """The steps beyond the default one."""
    steps, default = _steps(transform), default_transform(law)
    return steps[1:] if steps and _identity(steps[0]) == _identity(default) else steps


def _identity(transform: Any) -> tuple[type, Any]:
    """Intervals differ by the functions that give their bounds."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)

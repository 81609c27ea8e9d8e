"""Reading a prior in any of its forms."""

import contextlib
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torchmis.ops.checks import kind_of, no_validation
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import flatten_from, rows_of
from torchmis.priors.codings import Coding, coding_of
from torchmis.priors.from_scipy import from_scipy, is_scipy
from torchmis.priors.ordered import Increasing, Ordered
from torchmis.priors.soundness import sound
from torchmis.priors.space import Parameter, Space
from torchmis.priors.whole import Constant, Discrete
from torchmis.proposals.batched import placement
from torchmis.proposals.parameters import unvalidated
from torchmis.proposals.support import support_of
from torchmis.running.slips import cast

_MODERATE = 1e12  # beyond this factor from 1, a parent may break its child by rounding alone
# An unlikely length for a parameter, so that it shows which dimension is the batch.
_PROBE = 37
_MOST_VALUES = 200_000  # whose first draws alone take over a gigabyte


@torch.inference_mode(False)
def read_prior(prior: Any, exact: bool = False, repair: bool = True) -> Space:
    """Check a prior and give it coordinates. With `exact`, values stay in float64.

    Checkpoints know a prior by its coordinates before any `repair`.
    """
    named = isinstance(prior, Mapping)
    entries = dict(prior) if named else {"x": prior}
    if not entries:
        raise ValueError("prior is an empty dict: it needs at least one parameter")
    dtype, device = _placement(entries)
    shapes = [
        law.batch_shape + law.event_shape
        for law in entries.values()
        if isinstance(law, Distribution)
    ]
    if (size := sum(shape.numel() for shape in shapes)) > _MOST_VALUES:
        raise ValueError(f"prior has {size:,} values, but the limit is {_MOST_VALUES:,}")
    parameters: list[Parameter] = []
    probe: dict[str, Tensor] = {}
    with seeded(0, device), torch.no_grad():
        for key, entry in entries.items():
            name = f"prior[{key!r}]" if named else "prior"
            dependent = named and callable(entry) and not is_scipy(entry)
            dependent &= not isinstance(entry, type | Distribution)  # Pyro's can be called
            if named and _is_constant(entry):
                constant = Constant(_constant(entry, device))
                parameters.append(Parameter(key, lambda _, fixed=constant: fixed, constant))  # type: ignore[misc]
                probe[key] = constant.given(
                    constant.value.expand(_PROBE, *constant.shape), torch.float64
                )
                continue
            if dependent:
                coding = _dependent_coding(name, entry, probe, dtype)
            else:
                law = _law(name, entry, device)
                coding = _fixed_coding(name, law, device, repair)
            probe[key] = _checked_draws(name, coding(probe), device)
            parameters.append(Parameter(key, coding, coding(probe), dependent))
    laws = [entry for entry in entries.values() if isinstance(entry, Distribution)]
    stated = min(
        [torch.float64, *(placement(law, "prior")[0] for law in laws)],
        key=lambda kind: kind.itemsize,
    )
    dtype = torch.float64 if exact else dtype
    return Space(parameters, named, dtype, device, repaired=repair, stated_dtype=stated)


def _is_constant(entry: Any) -> bool:
    if isinstance(entry, list):
        return bool(entry) and all(map(_is_constant, entry))
    return isinstance(entry, numbers.Real | np.ndarray | Tensor)


def _constant(entry: Any, device: torch.device) -> Tensor:
    return torch.as_tensor(
        entry if isinstance(entry, Tensor) else np.array(entry), device=device
    ).detach()


def _placement(entries: dict[str, Any]) -> tuple[torch.dtype, torch.device]:
    laws = [entry for entry in entries.values() if isinstance(entry, Distribution)]
    try:
        placed = [placement(law, "prior") for law in laws]
    except NotImplementedError:  # it cannot be sampled, which `_checked_draws` reports by name
        placed = []
    devices = {device for _, device in placed} or {torch.device("cpu")}
    if len(devices) > 1:
        raise ValueError(f"prior must be on one device, got {sorted(map(str, devices))}")
    dtypes = [dtype for dtype, _ in placed]
    if not dtypes or any(map(is_scipy, entries.values())):
        dtypes.append(torch.float64)
    return max(dtypes, key=lambda dtype: dtype.itemsize), devices.pop()


def _law(name: str, entry: Any, device: torch.device) -> Distribution:
    if is_scipy(entry):
        entry = from_scipy(name, entry, device)
    if not isinstance(entry, Distribution):
        raise TypeError(
            f"{name} must be a torch distribution or a frozen SciPy one; a prior may also be a "
            f"dict of them, or of functions of the entries before. Got {kind_of(entry)}"
        )
    return unvalidated(entry, torch.float64)


def _family(law: Distribution) -> str:
    return _family(law.base_dist) if isinstance(law, Independent) else type(law).__name__


def _coding(name: str, law: Distribution, shape: torch.Size) -> Coding:
    if isinstance(law, Ordered):
        return Increasing(_coding(name, law.law, shape))
    if support_of(law).is_discrete:
        while type(law) is Independent:
            law = law.base_dist
        return Discrete(name, law, shape)
    try:
        return coding_of(law, shape)
    except NotImplementedError as error:
        raise ValueError(
            f"{name} is {_family(law)}, whose support {support_of(law)} cannot be unconstrained"
        ) from error


def _fixed_coding(
    name: str, law: Distribution, device: torch.device, repair: bool
) -> Callable[[Any], Coding]:
    coding = _coding(name, law, law.batch_shape + law.event_shape)
    if repair and coding.latent_shape.numel():
        with contextlib.suppress(NotImplementedError):  # `_checked_draws` reports it
            coding = sound(name, coding, device)
    return lambda _: coding


def _dependent_coding(
    name: str,
    build: Callable[[Any], Any],
    probe: dict[str, Tensor],
    dtype: torch.dtype,
) -> Callable[[Any], Coding]:
    def law_at(values: dict[str, Tensor], input_dtype: torch.dtype) -> Distribution:
        # Valid but extreme values, such as a scale that underflows, are weighed as zero later.
        with no_validation():
            built = build(cast(values, input_dtype))
        return _law(name, built, next(iter(values.values())).device)

    if not probe:
        raise ValueError(f"{name} is a function of the entries before it, but it comes first")
    try:
        law, dtype = law_at(probe, torch.float64), torch.float64
    except KeyError as error:
        raise ValueError(f"{name} uses {error}, but only {list(probe)} come before it") from error
    except RuntimeError:  # it holds float32 constants
        law = law_at(probe, dtype)
    _validate(name, build, cast(probe, dtype))
    batched = law.batch_shape[:1] == (_PROBE,)
    shape = (law.batch_shape + law.event_shape)[batched:]
    fewer = law_at({key: value[:-1] for key, value in probe.items()}, dtype)
    if fewer.batch_shape + fewer.event_shape == (_PROBE, *shape) and batched:
        shape = law.batch_shape + law.event_shape  # that length was its own after all
    elif (fewer.batch_shape + fewer.event_shape)[batched:] != shape:
        raise ValueError(
            f"{name} must have the batch of B = {_PROBE} points as its first dimension only, got "
            f"shape {list(law.batch_shape + law.event_shape)}. Index scalars as p[...][:, None]"
        )
    return lambda values: _coding(name, law_at(values, dtype), shape)


def _validate(name: str, build: Callable[[Any], Any], probe: Any) -> None:
    """Let torch check the function's arguments once, at the draws that are not extreme."""
    sizes = torch.cat([flatten_from(value, 1) for value in probe.values()], 1).abs()
    moderate = ((sizes == 0) | ((sizes > 1 / _MODERATE) & (sizes < _MODERATE))).all(1)
    try:
        if moderate.any():
            build(rows_of(probe, moderate))
    except ValueError as error:
        reason = str(error).partition(", but found")[0]
        raise ValueError(
            f"{name} is not a valid distribution at some prior draws: {reason}"
        ) from error


def _checked_draws(name: str, coding: Coding, device: torch.device) -> Tensor:
    improper = f"{name} must be a proper distribution: with an improper prior there is no evidence"
    like = torch.empty(_PROBE, *coding.latent_shape, dtype=torch.float64, device=device)
    if not like.numel():
        raise ValueError(f"{name} has nothing to vary: its shape is {list(coding.shape)}")
    try:
        x, log_prob = coding.decode(coding.sample(like))
    except NotImplementedError as error:
        raise ValueError(f"{improper}, and it cannot be sampled") from error
    if not (log_prob.isfinite() & x.reshape(_PROBE, -1).isfinite().all(1)).any():
        raise ValueError(f"{improper}, and its draws are not finite")
    still = (x == x[0]).all(0)
    if coding.is_continuous and (still.all() or (still.any() and coding.natural is not None)):
        raise ValueError(
            f"{name} has no width: its draws are all {x[0].tolist()}. Give it a scale above 0, or "
            "put the constant into the likelihood"
        )
    return coding.given(x, torch.float64)

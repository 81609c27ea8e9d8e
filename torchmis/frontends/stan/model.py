"""A Stan program as a `Described`: its density over a wide pseudo-prior."""

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    Normal,
    StudentT,
    TransformedDistribution,
)

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.measured import FIELD, Measured
from torchmis.frontends.stan.build import Source
from torchmis.frontends.stan.program import Program, read_data
from torchmis.frontends.stan.scales import reach_of
from torchmis.ops.checks import kind_of
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import flatten_from
from torchmis.priors.transforms import Sinh
from torchmis.results.storage import PATH_TYPES, PathLike

Values = dict[str, Tensor]

_FREEDOM = 4.0
_UNBOUNDED = 1e12  # a width that only an improper density has
_CHECKED_DRAWS, _OUTWARD, _FURTHER = 128, 1e3, 0.25


def described(path: PathLike, data: Any, prior_data: Any) -> Described:
    """See `from_stan`."""
    if not isinstance(path, PATH_TYPES):
        raise TypeError(f"path must be that of a .stan file, got {kind_of(path)}")
    data = read_data({} if data is None else data, "data")
    changes = None if prior_data is None else read_data(prior_data, "prior_data")
    source = Source.of(Path(path))
    library = source.library()
    with torch.device("cpu"), torch.inference_mode(False), torch.no_grad():
        program = Program(library, data, "data")
        if not program.sizes:
            raise refusals.no_variables()
        whole = dataclasses.replace(_over_pseudo_prior(program), present=_shown_by(program))
        if changes is None:
            return _as_written(whole, program, source, list(program.sizes))
        if data | changes == data:
            raise ValueError(
                "prior_data changes nothing in data, so the program keeps its likelihood"
            )
        prior = Program(library, data | changes, "prior_data")
        lost = [name for name, size in program.sizes.items() if prior.sizes.get(name) != size]
        whole = _as_written(whole, program, source, lost)
        return _with_measured_prior(whole, prior, not lost) if prior.sizes else whole


def _over_pseudo_prior(program: Program) -> Described:
    with seeded(0, torch.device("cpu")):
        reach = reach_of(program.log_density, sum(program.sizes.values()))
    if reach is None:
        raise ValueError(f"the Stan program rejected every point tried: {program.latest_message}")
    laws: dict[str, Distribution] = {}
    for name, own in zip(program.sizes, reach.split(list(program.sizes.values())), strict=True):
        if own.max() > _UNBOUNDED:
            raise refusals.improper(name, "its density does not fall off")
        if len(own) >= FIELD:  # latent values that are Gaussian stay so, and have one scale
            laws[name] = Normal(0 * own, own.max())
        elif _is_bounded(program, name):
            laws[name] = _with_exponential_tails(own / 2)
        else:
            laws[name] = StudentT(_FREEDOM, 0 * own, own)

    def log_likelihood(values: Values) -> Tensor:
        return program.log_density(_flat(program, values)) - _log_prob(laws, values)

    def verify(draw: Callable[[int], Values]) -> str | None:
        return _growing_outwards(program, _flat(program, draw(_CHECKED_DRAWS)))

    return Described(log_likelihood, laws, verify=verify, prior_part=lambda _: None)


def _with_exponential_tails(scale: Tensor) -> Distribution:
    """Those of a logarithm, as the image of a normal. Heavier ones would reach only rounding."""
    zero, half = torch.zeros_like(scale), torch.full_like(scale, 0.5)
    return TransformedDistribution(
        Normal(zero, half), [Sinh(zero, 2 * half).inv, AffineTransform(0, 2), Sinh(zero, scale)]
    )


def _as_written(whole: Described, program: Program, source: Source, names: list[str]) -> Described:
    """With doubts about these parameters, whose prior's mass is not measured."""
    way_out = "Pass prior_data, under which the program is its prior alone, to have it measured."
    if bounded := _listed([name for name in names if _is_bounded(program, name)]):
        note = (
            f"Z is that of the program as written. A bound cuts a prior that reaches past it, and "
            f"leaves Z too low, unless the program makes up for it: check {bounded}. {way_out}"
        )
        whole = dataclasses.replace(whole, notes=(note,))
    bare = [name for name in source.suspects if name in names and not _has_statement(source, name)]
    if not bare:
        return whole
    fault = f"Stan sees no prior for {_listed(bare)}. Z means nothing if it is flat. {way_out}"
    return dataclasses.replace(whole, verify=lambda _: fault)


def _with_measured_prior(whole: Described, prior: Program, is_same_space: bool) -> Described:
    cut = Measured(None, "the program under prior_data", alone=_over_pseudo_prior(prior))

    def prior_part(values: Values) -> Tensor | None:
        if not is_same_space:
            return None
        return prior.log_density(_flat(prior, values)) - _log_prob(whole.prior, values)

    return dataclasses.replace(whole, cut=cut, prior_part=prior_part)


def _growing_outwards(program: Program, x: Tensor) -> str | None:
    """The mass must fall off far beyond the samples, and before floats run out."""
    centre, heights = x.median(0).values, program.log_density(x)
    values = _flat_values(program, x)
    for name, own in _masks(program).items():
        far = program.log_density(x + _OUTWARD * (x - centre) * own)
        holds_up = (far > heights - math.log(_OUTWARD)) & (x != centre)[:, own].any(1)
        further = _flat_values(program, x + _FURTHER * x * own)
        runs_out = (further == values).all(1) | ~further.isfinite().all(1)
        if holds_up.double().mean() > 1 / 4 or runs_out.double().mean() > 1 / 20:
            return (
                f"The mass keeps growing outwards in {name!r}, so Z is infinite, or floats cannot "
                "hold it. Give it a proper prior, which is not too vague."
            )
    return None


def _is_bounded(program: Program, name: str) -> bool:
    """Whether its values are other than linear in its coordinates."""
    steps = torch.tensor([[0.0], [1.0], [2.0]], dtype=torch.float64) * _masks(program)[name]
    values = program.values(steps, derived=False).get(name)
    return values is None or not torch.allclose(values[0] + values[2], 2 * values[1], 1e-12, 1e-12)


def _has_statement(source: Source, name: str) -> bool:
    """Whether it stands before a `~` or a `|`. stanc overlooks a prior that depends on data."""
    subject = rf"(to_\w+\()?\b{name}(\[[^\]]*\])*\)?\s*"
    return bool(re.search(rf"(^\s*{subject}~|_lu?pdf\({subject}[|)])", source.text, re.MULTILINE))


def _masks(program: Program) -> Values:
    owners = torch.repeat_interleave(torch.tensor(list(program.sizes.values())))
    return {name: owners == index for index, name in enumerate(program.sizes)}


def _shown_by(program: Program) -> Callable[[Values], Values]:
    return lambda values: program.values(_flat(program, values))


def _flat(program: Program, values: Values) -> Tensor:
    return torch.cat([values[name] for name in program.sizes], 1)


def _flat_values(program: Program, x: Tensor) -> Tensor:
    return torch.cat([flatten_from(part, 1) for part in program.values(x, False).values()], 1)


def _log_prob(laws: dict[str, Distribution], values: Values) -> Tensor:
    return torch.stack([law.log_prob(values[name]).sum(1) for name, law in laws.items()]).sum(0)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))

"""A Stan program as a `Described`: its density over a wide pseudo-prior."""

import dataclasses
import math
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
from torchmis.estimators.findings import Finding
from torchmis.frontends import refusals
from torchmis.frontends.measured import FIELD, Measured
from torchmis.frontends.stan.build import Source
from torchmis.frontends.stan.program import Program, read_data, with_tuples
from torchmis.frontends.stan.scales import reach_of
from torchmis.frontends.stan.split import SWITCH, Split
from torchmis.ops.checks import kind_of
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import flatten_from
from torchmis.priors.space import Space
from torchmis.priors.transforms import Sinh
from torchmis.results.result import Result
from torchmis.results.storage import PATH_TYPES, PathLike
from torchmis.settings import SIGNIFICANT

Values = dict[str, Tensor]

_FREEDOM = 4.0
_UNBOUNDED = 1e12  # a width that only an improper density has
_CHECKED_DRAWS, _DOUBLINGS = 128, 10  # of their distance from the centre
_FURTHER, _FAR_OUT = 0.25, 10.0  # a relative step, and a coordinate from which floats may run out
_WAY_OUT = (
    "Z is that of the program as written. Pass prior_data, under which it is its prior alone."
)


def described(path: PathLike, data: Any, prior_data: Any) -> Described:
    """See `from_stan`."""
    if not isinstance(path, PATH_TYPES):
        raise TypeError(f"path must be that of a .stan file, got {kind_of(path)}")
    data = read_data({} if data is None else data, "data")
    changes = None if prior_data is None else read_data(prior_data, "prior_data")
    source = Source.of(Path(path))
    library = source.library()

    def under(name: str, changes: dict[str, Any]) -> Program:
        return Program(library, with_tuples(data | changes, source.inputs), name)

    with torch.device("cpu"), torch.inference_mode(False), torch.no_grad():
        program, own = under("data", {}), under("data", {SWITCH: 0})
        if not program.sizes:
            raise refusals.no_variables()
        reach = _reach(program)
        if changes is not None and data | changes == data:
            raise ValueError(
                "prior_data changes nothing in data, so the program keeps its likelihood"
            )
        # Parameters that vanish under prior_data would go unmeasured.
        if changes is not None and (given := under("prior_data", changes)).sizes == program.sizes:
            alone = _alone(given, prior_reach := _reach(given))
            cut: Measured = Measured(None, "the program under prior_data", alone=alone)
        elif source.split.unclear:
            fault = f"`{source.split.unclear}` may be prior or likelihood, so {_WAY_OUT}"
            return dataclasses.replace(_whole(program, reach), verify=lambda _: fault)
        else:
            try:
                alone = _alone(own, prior_reach := _reach(own))
            except ValueError as error:
                fault = f"Without its likelihood, {error}. {_WAY_OUT}"
                return dataclasses.replace(_whole(program, reach), verify=lambda _: fault)
            cut = _OwnPrior(None, "the program", alone=alone, doubt=_doubt(source.split))
        # The searches must cover the stated prior. A hierarchy's field would only lose its scale.
        is_field = torch.cat([mask[mask] & (mask.sum() >= FIELD) for mask in own.masks.values()])
        whole = _whole(program, reach.where(is_field, reach.maximum(prior_reach)))

    def prior_part(values: Values) -> Tensor | None:
        if source.split.unclear or source.split.loose:
            return None
        return own.log_density(_flat(own, values)) - _log_prob(whole.prior, values)

    return dataclasses.replace(whole, cut=cut, prior_part=prior_part)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OwnPrior(Measured):
    """The program without its likelihood. A mass that is not to be trusted flags the result."""

    doubt: str | None  # why no mass but 1 can be divided out

    def log_mass(self, space: Space, tolerance: float) -> tuple[float, float]:
        try:
            return super().log_mass(space, tolerance)
        except ValueError:
            return math.nan, 0.0

    def renormalised(self, result: Result, log_mass: float, error: float) -> Result:
        if math.isnan(log_mass):
            text = "The program's prior is improper, or too vague to be integrated"
        elif self.doubt and abs(log_mass) > (SIGNIFICANT + 1) * error:
            text = (
                f"The program's prior seems to have a log-mass of {log_mass:.3g}, but {self.doubt}"
            )
        else:
            return super().renormalised(result, log_mass, error)
        return result.with_findings([Finding(f"{text}. {_WAY_OUT}")])


def _doubt(split: Split) -> str | None:
    if split.bound:
        return f"the bound on {split.bound!r} may stand for an observation"
    return split.loose and f"`{split.loose}` may be prior or likelihood"


def _reach(program: Program) -> Tensor:
    with seeded(0, torch.device("cpu")):
        reach = reach_of(program.log_density, sum(program.sizes.values()))
    if reach is None:
        raise ValueError(f"the Stan program rejected every point tried: {program.latest_message}")
    for name, own in program.masks.items():
        if reach[own].max() > _UNBOUNDED:
            raise refusals.improper(name, "its density does not fall off")
    return reach


def _whole(program: Program, reach: Tensor) -> Described:
    def present(values: Values) -> Values:
        return program.values(_flat(program, values))

    inverse = {name: at.shape for name, at in program.own.items()}, program.coordinates
    return dataclasses.replace(_over_pseudo_prior(program, reach), present=present, inverse=inverse)


def _alone(prior: Program, reach: Tensor) -> Described:
    def verify(draw: Callable[[int], Values]) -> str | None:
        return _growing_outwards(prior, _flat(prior, draw(_CHECKED_DRAWS)))

    return dataclasses.replace(_over_pseudo_prior(prior, reach), verify=verify)


def _over_pseudo_prior(program: Program, reach: Tensor) -> Described:
    laws: dict[str, Distribution] = {}
    for name, own in zip(program.sizes, reach.split(list(program.sizes.values())), strict=True):
        if len(own) >= FIELD:  # latent values that are Gaussian stay so, and have one scale
            laws[name] = Normal(0 * own, own.max())
        elif name not in program.linear:
            laws[name] = _with_exponential_tails(own / 2)
        else:
            laws[name] = StudentT(_FREEDOM, 0 * own, own)

    def log_likelihood(values: Values) -> Tensor:
        return program.log_density(_flat(program, values)) - _log_prob(laws, values)

    return Described(log_likelihood, laws, prior_part=lambda _: None, is_wide=True)


def _with_exponential_tails(scale: Tensor) -> Distribution:
    """Those of a logarithm, as the image of a normal. Heavier ones would reach only rounding."""
    zero, half = torch.zeros_like(scale), torch.full_like(scale, 0.5)
    return TransformedDistribution(
        Normal(zero, half), [Sinh(zero, 2 * half).inv, AffineTransform(0, 2), Sinh(zero, scale)]
    )


def _growing_outwards(program: Program, x: Tensor) -> str | None:
    """The mass must fall off far beyond the samples, and before floats run out."""
    centre, log_p = x.median(0).values, program.log_density(x)
    values = _flat_values(program, x)
    for name, own in program.masks.items():
        # A point goes further only while it holds up, since a solver may hang far out.
        holds_up = (x != centre)[:, own].any(1)
        for factor in (2**step for step in range(1, _DOUBLINGS + 1)):
            if holds_up.any():
                far = (x + (factor - 1) * (x - centre) * own)[holds_up]
                fallen = log_p[holds_up] - program.log_density(far)
                holds_up = holds_up.masked_scatter(holds_up, fallen < _DOUBLINGS * math.log(2))
        further = _flat_values(program, beyond := x + _FURTHER * x * own)
        runs_out = (further == values).all(1) | ~further.isfinite().all(1)
        runs_out |= program.has_collapsed(beyond)
        runs_out &= (x * own).abs().amax(1) > _FAR_OUT
        if holds_up.double().mean() > 1 / 4 or runs_out.double().mean() > 1 / 20:
            return f"The mass keeps growing outwards in {name!r}."
    return None


def _flat(program: Program, values: Values) -> Tensor:
    return torch.cat([values[name] for name in program.sizes], 1)


def _flat_values(program: Program, x: Tensor) -> Tensor:
    return torch.cat([flatten_from(part, 1) for part in program.values(x, False).values()], 1)


def _log_prob(laws: dict[str, Distribution], values: Values) -> Tensor:
    return torch.stack([law.log_prob(values[name]).sum(1) for name, law in laws.items()]).sum(0)

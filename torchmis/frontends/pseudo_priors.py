"""Priors whose law is not known to be sound.

Such a variable is drawn from a pseudo-prior, and its own density over the pseudo-prior's joins the
likelihood. The same run without the data then measures the mass of the whole prior.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Geometric, Normal, StudentT

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.bridge import Batched
from torchmis.frontends.foreign import Foreign
from torchmis.frontends.measured import FIELD, Measured
from torchmis.ops.shapes import flatten_from, indices_of, rows_of
from torchmis.priors.read import read_prior
from torchmis.results.result import Result

_DRAWS, _REDRAWN, _FREEDOM, _BLIND_SCALE = 2048, 512, 4.0, 3.0
_TIED = 4  # draws, which rounding alone does not make equal
_FALSE_ALARM = 1e-5

Values = dict[str, Tensor]


class Unverified(NamedTuple):
    """An entry of a prior that is still to be given a pseudo-prior."""

    variable: Foreign
    needs_measuring: bool = True
    is_gap: bool = False  # in the data, among whose densities its own is


def entry_of(variable: Foreign, is_sound: bool) -> Any:
    """Whole numbers can be drawn by their ranks only if they have no parents."""
    is_direct = not variable.parents if variable.is_discrete else is_sound
    return variable.prior() if is_direct else Unverified(variable, not is_sound)


def with_pseudo_priors(described: Described) -> Described:
    """The same model with a prior that is sure to integrate to one."""
    entries = described.prior
    unverified = {name: entry for name, entry in entries.items() if isinstance(entry, Unverified)}
    if not unverified:
        return described
    draws, drawn = _forward_draws(_up_to(entries, unverified))
    laws = {
        name: _pseudo_prior(entry, draws[name], name in drawn) for name, entry in unverified.items()
    }

    def excess(values: Values, names: Any) -> Tensor:
        terms = (
            _total(unverified[name].variable.log_density(values)[0])
            - _total(laws[name].log_prob(values[name]))
            for name in names
        )
        # Where floats run out, a library's density may come out as anything that is not finite.
        return torch.stack(list(terms)).sum(0).nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_likelihood(values: Values) -> Tensor:
        total = excess(values, unverified)
        # The model must not meet values that its own prior rules out.
        if len(rows := indices_of(total > -math.inf)):
            return total.index_add(
                0, rows, described.log_likelihood(rows_of(values, rows)).double()
            )
        return total

    prior, cut = entries | laws, described.cut
    if unknown := [name for name, entry in unverified.items() if entry.needs_measuring]:
        cause = f"the density of {', '.join(map(repr, unknown))}"
        if cut is None:
            # A mass that depends on a variable's parents shows in their law.
            draws = {name: draws[name] for name in drawn if name != unknown[-1]}
            alone = Described(lambda values: excess(values, unknown), _up_to(prior, unknown))
            cut = _Measured(None, cause, alone=alone, draws=draws)
        else:
            alone = Described(cut.within(lambda values: excess(values, unknown)), prior)
            cut = _Measured(cut.allowed, f"{cause} under {cut.cause}", alone=alone, draws={})

    def prior_part(values: Values) -> Tensor | None:
        """A gap in the data has no prior apart from the likelihood."""
        has_gaps = any(entry.is_gap for entry in unverified.values())
        return None if has_gaps else excess(values, unverified)

    parts: dict[str, Any] = {"prior": prior, "cut": cut, "prior_part": prior_part}
    return dataclasses.replace(described, log_likelihood=log_likelihood, **parts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Measured(Measured):
    draws: Values  # from the library's own samplers

    def examine(self, found: Result) -> None:
        """One constant cannot mend a density whose mass depends on its parents."""
        if abs(found.log_z) < 4 * found.std_error:
            return
        values: Any = found.resample(_DRAWS, seed=0)
        noise = 2 / _DRAWS + float(found.log_weights.softmax(0).square().sum())
        for name, own in self.draws.items():
            first, second = (
                flatten_from(part, 1).mT.double().sort().values.contiguous()
                for part in (own, values[name])
            )
            ranks = [
                torch.searchsorted(part, first, right=True) / _DRAWS for part in (first, second)
            ]
            # By the inequality of Dvoretzky, Kiefer and Wolfowitz.
            allowed = math.sqrt(math.log(2 * len(first) / _FALSE_ALARM) * noise / 2)
            if torch.sub(*ranks).abs().max() > allowed:
                raise refusals.unlike_its_draws(self.cause, math.exp(found.log_z), name)


def _up_to(prior: dict[str, Any], names: Any) -> dict[str, Any]:
    """The entries after the last of these integrate to one whatever those are."""
    end = max(list(prior).index(name) for name in names) + 1
    return dict(list(prior.items())[:end])


def _forward_draws(prior: dict[str, Any]) -> tuple[Values, list[str]]:
    """Draws of all these entries, and the names of those before any that has no sampler."""
    blind = set()

    def only_drawn(variable: Foreign) -> Any:
        def draw(parents: Values, size: int) -> Tensor:
            try:
                found = variable.draw(parents, size)
            except NotImplementedError:
                blind.add(variable.name)
                return torch.randn(size, *variable.shape, dtype=torch.float64)
            if parents and not variable.is_discrete and size == _DRAWS:
                # An atom may move with the parents.
                again = variable.draw(rows_of(parents, slice(_REDRAWN)), _REDRAWN)
                if (
                    flatten_from((again == found[:_REDRAWN]) & again.isfinite(), 1).sum(0) > 1
                ).any():
                    raise refusals.atom(variable.name)
            return found

        flat = Batched(
            variable.log_density.names, lambda *parts: [parts[0].new_zeros(len(parts[0]))]
        )
        return variable._replace(log_density=flat, draw=draw, is_discrete=False).prior()

    entries = {
        name: only_drawn(entry.variable) if isinstance(entry, Unverified) else entry
        for name, entry in prior.items()
    }
    space = read_prior(entries, exact=True, repair=False)
    draws: Any = space.decode(space.sample(_DRAWS))[0]
    names = list(prior)
    return draws, names[: min(map(names.index, blind), default=len(names))]


def _pseudo_prior(entry: Unverified, draws: Tensor, are_its_own: bool) -> Distribution:
    name, ranked = entry.variable.name, draws.double().sort(0).values
    low, middle, high = (ranked[_DRAWS * quarter // 4] for quarter in (1, 2, 3))
    if entry.variable.is_discrete:
        if are_its_own and (ranked[0] < 0).any():
            raise refusals.misread(name)
        return Geometric(1 / (2 + high.abs()), validate_args=False)
    # An atom on the edge of the support shows too, since all such draws get one far coordinate.
    if are_its_own and (ranked[_TIED:] == ranked[:-_TIED]).any():
        raise refusals.atom(name)
    scale = (high - low).clamp(min=1e-300) if are_its_own else _BLIND_SCALE
    if are_its_own and middle.numel() >= FIELD:  # which is then still Gaussian, if it was
        return Normal(middle, scale, validate_args=False)
    return StudentT(_FREEDOM, middle if are_its_own else 0 * middle, scale, validate_args=False)


def _total(terms: Tensor) -> Tensor:
    return flatten_from(terms, 1).sum(1)

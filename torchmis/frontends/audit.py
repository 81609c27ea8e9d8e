"""The library's own density is the truth, so every translation is compared with it.

A variable that was misread is translated again with no trust in its law, which costs only calls.
The comparison is repeated on the posterior's samples.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.pseudo_priors import with_pseudo_priors
from torchmis.ops.checks import no_validation
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import flatten_from
from torchmis.priors.read import read_prior
from torchmis.proposals.parameters import unvalidated

DATA = "the data"
_CLOSE, _HUGE = 1e-4, 1e12  # a relative difference, and a log-density that rounding rules

Values = dict[str, Tensor]


class Translation(NamedTuple):
    """A model whose prior may hold `Unverified` entries, and the means to check the others."""

    described: Described
    own: Callable[[Values], Values]  # the library's log-density `[B]` of some variables, or of DATA
    points: int  # at how many to compare


class MisreadError(Exception):
    """A variable is not of the family that it first seemed."""

    def __init__(self, name: str) -> None:
        super().__init__(str(refusals.misread(name)))
        self.name = name


def audited(translate: Callable[[frozenset[str]], Translation]) -> Described:
    """`translate` gets the names that it must not trust itself with."""
    distrusted: frozenset[str] = frozenset()
    while True:
        translation = translate(distrusted)
        try:
            with seeded(0, torch.device("cpu")), torch.no_grad():
                described = with_pseudo_priors(translation.described)
                values = _draws(described, translation.points)
                misread = set() if values is None else _disagreements(translation, values, True)
        except MisreadError as error:
            misread = {error.name}
        if not misread:
            return dataclasses.replace(described, verify=functools.partial(_verified, translation))
        if misread <= distrusted:
            raise refusals.misread(min(misread))
        distrusted |= misread


def _verified(translation: Translation, resample: Callable[[int], Any]) -> str | None:
    misread = _disagreements(translation, resample(translation.points))
    return f"{refusals.misread(min(misread))}." if misread else None


def _draws(described: Described, size: int) -> Any:
    try:
        space = read_prior(described.prior, exact=True, repair=False)
    except ValueError:
        return None  # `evidence` refuses it in the same words
    values, log_prior = space.decode(space.sample(size))
    assert isinstance(values, dict)
    kept = log_prior.isfinite()
    return {name: part[kept] for name, part in values.items()} if kept.any() else None


def _disagreements(
    translation: Translation, values: Values, of_the_prior: bool = False
) -> set[str]:
    described, misread = translation.described, set()
    for name, own in translation.own(values).items():
        if name == DATA:
            ours = described.log_likelihood(values)
        else:
            with no_validation():
                entry = described.prior[name]
                law = unvalidated(
                    entry if isinstance(entry, Distribution) else entry(values), torch.float64
                )
                ours = flatten_from(law.log_prob(values[name]), 1).sum(1)
        close = _CLOSE if own.dtype == torch.float64 else _CLOSE**0.5
        differs = (ours - own).abs() > close * (1 + own.abs())
        # At the edges of floats, two right formulas can part ways.
        ordinary = ours.abs().minimum(own.abs()) < _HUGE
        one_is_zero = ordinary & (ours.isneginf() != own.isneginf())
        if of_the_prior and name == DATA:  # as written, a logistic function underflows out there
            one_is_zero &= ours.isneginf()
        if (differs & ours.isfinite() & ordinary).any() or one_is_zero.double().mean() > 0.5:
            misread.add(name)
    return misread

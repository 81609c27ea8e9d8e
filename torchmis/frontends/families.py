"""The distributions that all the modelling libraries share with torch.

A variable of one of these families gets torch's own distribution as its prior, and with it exact
draws, a density that integrates to one, and coordinates that remove funnels.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as laws
from torch.distributions import Distribution, constraints

from torchmis.frontends.bridge import Batched
from torchmis.priors.ordered import Ordered

Shape = tuple[int, ...]


class KnownFamily(NamedTuple):
    """How to build a law, from parameters that are named as in torch, Pyro and NumPyro."""

    build: Callable[..., Distribution]
    ranks: dict[str, int]  # how many last dimensions of each parameter belong to one event
    event_rank: int = 0


class WholeUniform(Distribution):
    """Equal probabilities for `low` to `high`, both included."""

    is_integer = True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = torch.broadcast_tensors(low, high)
        super().__init__(self.low.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(self.low, self.high)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WholeUniform":
        return WholeUniform(self.low.expand(batch_shape), self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.support.check(value) / (self.high - self.low + 1).double()).log()

    def at_score(self, u: Tensor) -> Tensor:
        """The quantile at the rank that `u` has under a standard normal."""
        steps = (torch.special.ndtr(u.detach()) * (self.high - self.low + 1)).floor()
        return (self.low + steps).minimum(self.high).detach()


def _scalars(build: Callable[..., Distribution], *names: str) -> KnownFamily:
    return KnownFamily(build, dict.fromkeys(names, 0))


def _multivariate_normal(loc: Tensor, factor: Tensor) -> Distribution:
    """NumPyro lets one location serve every entry."""
    return laws.MultivariateNormal(loc.expand(*loc.shape[:-1], factor.shape[-1]), scale_tril=factor)


FAMILIES = {
    "Normal": _scalars(laws.Normal, "loc", "scale"),
    "Cauchy": _scalars(laws.Cauchy, "loc", "scale"),
    "Laplace": _scalars(laws.Laplace, "loc", "scale"),
    "LogNormal": _scalars(laws.LogNormal, "loc", "scale"),
    "StudentT": _scalars(laws.StudentT, "df", "loc", "scale"),
    "HalfNormal": _scalars(laws.HalfNormal, "scale"),
    "HalfCauchy": _scalars(laws.HalfCauchy, "scale"),
    "Exponential": _scalars(laws.Exponential, "rate"),
    "Gamma": _scalars(laws.Gamma, "concentration", "rate"),
    "InverseGamma": _scalars(laws.InverseGamma, "concentration", "rate"),
    "Uniform": _scalars(laws.Uniform, "low", "high"),
    "Beta": _scalars(laws.Beta, "concentration1", "concentration0"),
    "Bernoulli": _scalars(laws.Bernoulli, "probs"),
    "Binomial": _scalars(laws.Binomial, "total_count", "probs"),
    "Poisson": _scalars(laws.Poisson, "rate"),
    "DiscreteUniform": _scalars(WholeUniform, "low", "high"),
    "Categorical": KnownFamily(laws.Categorical, {"probs": 1}),
    "Dirichlet": KnownFamily(laws.Dirichlet, {"concentration": 1}, 1),
    "MultivariateNormal": KnownFamily(_multivariate_normal, {"loc": 1, "scale_tril": 2}, 1),
}


def correlation_factor(size: int) -> KnownFamily:
    """The LKJ law of the Cholesky factor of a correlation matrix."""
    return KnownFamily(lambda eta: laws.LKJCholesky(size, eta), {"concentration": 0}, 2)


def family_prior(
    family: KnownFamily, shape: Shape, parameters: Batched, ordered: bool = False
) -> Any:
    """An entry of a prior's dict, for a variable of this shape."""
    batch = shape[: len(shape) - family.event_rank]

    def law_at(values: dict[str, Tensor]) -> Distribution:
        given = parameters(values)
        lead = given[0].shape[: bool(parameters.names)]
        aligned = [
            _aligned(part if part.is_floating_point() else part.double(), len(lead), rank)
            for part, rank in zip(given, family.ranks.values(), strict=True)
        ]
        law = family.build(*aligned).expand(torch.Size((*lead, *batch)))
        return Ordered(law) if ordered else law

    def _aligned(part: Tensor, lead: int, rank: int) -> Tensor:
        ones = (1,) * (lead + len(batch) + rank - part.ndim) if lead else ()
        return part.reshape(*part.shape[:lead], *ones, *part.shape[lead:]) if ones else part

    return law_at if parameters.names else law_at({})


def cholesky_or_nan(covariance: Tensor) -> Tensor:
    """A factor, which is NaN where there is none, so that such a point counts as zero."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)

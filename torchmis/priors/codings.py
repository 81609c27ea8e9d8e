"""Codings: smooth maps from unconstrained coordinates u to one parameter's values."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution, biject_to, constraints
from torch.distributions.constraints import Constraint

from torchmis.ops.floats import BELOW_ONE, TINY
from torchmis.ops.shapes import constant_like, flatten_from
from torchmis.priors.transforms import PositiveDefinite, Sinh
from torchmis.proposals.support import draw, elementwise, log_density, log_gamma_draws, support_of

_PUSHFORWARDS = (families.TransformedDistribution, families.LogNormal, families.InverseGamma)
FAITHFUL = 0.1  # how far a coordinate may be from where its own value leads back to
_USABLE = 0.9  # of a dtype's exponents, which leaves the user's arithmetic some room
_TRIED_SCORES = (-4, 4, 17)  # from, to and how many, at which quantiles must be in order
# What failed draws are set to: so far out that no coding decodes it.
_NOWHERE = 1e6
_FARTHEST, _BISECTIONS = math.asinh(_NOWHERE), 50


class Coding:
    """Values of `shape`, under a density on u that includes the Jacobian."""

    shape: torch.Size
    latent_shape: torch.Size
    support: Constraint = constraints.real
    natural: str | None = None
    """Whether the values can serve as coordinates too: within a `"box"`, or on a `"line"`."""
    is_linear = False
    """Whether those are a linear function of u."""
    is_continuous, is_integer = True, False

    def given(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        """A decoded value as the user's functions get it."""
        if self.is_continuous:
            known = vars(self).setdefault("_edges", {})  # every batch of calls asks
            if dtype not in known:
                known[dtype] = _edges(self.support, value.to(dtype))
            return value.to(dtype) if known[dtype] is None else value.to(dtype).clamp(*known[dtype])
        return value.to(torch.long if self.is_integer else dtype)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The values at `u[B, *latent_shape]`, and the log-density `[B]` of u."""
        raise NotImplementedError

    def sample(self, like: Tensor) -> Tensor:
        """Draws of u with the shape, dtype and device of `like`."""
        raise NotImplementedError

    def encode(self, x: Tensor) -> Tensor:
        """The coordinates of `x`, by bisection, if each entry rises with one of its own."""
        low, high = (
            x.new_full((len(x), *self.latent_shape), end) for end in (-_FARTHEST, _FARTHEST)
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self.decode(middle.sinh())[0] < x
            low, high = middle.where(is_short, low), high.where(is_short, middle)
        return high.sinh()

    def to_natural(self, u: Tensor) -> Tensor:
        """The natural coordinates of `u`."""
        return self.decode(u)[0]

    def from_natural(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u at natural coordinates, and log |du/dx| for each entry."""
        raise NotImplementedError


class Bijection(Coding):
    """Any continuous support, under Lebesgue measure."""

    def __init__(self, support: Constraint, shape: torch.Size, transform: Any = None) -> None:
        self.support, self.shape = support, shape
        if transform is None:
            definite = elementwise(support) is constraints.positive_definite
            transform = PositiveDefinite() if definite else biject_to(support)
        self.transform = transform
        # Asking an affine map for its shape would make torch import SymPy, which takes a second.
        is_elementwise = transform.codomain.event_dim == 0
        self.latent_shape = torch.Size(
            shape if is_elementwise else transform.inverse_shape((1, *shape))[1:]
        )

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x = self.transform(u)
        log_jacobian = _total(self.transform.log_abs_det_jacobian(u, x))
        # Where floats run out, many u share one x.
        faithful = _total((self.transform.inv(x.detach()) - u.detach()).abs()) < FAITHFUL
        return x, log_jacobian.masked_fill(~faithful, -math.inf)

    def encode(self, x: Tensor) -> Tensor:
        return self.transform.inv(x).nan_to_num(_NOWHERE, _NOWHERE, -_NOWHERE)


class Generic(Bijection):
    """Any law with a density, through the usual bijection to its support."""

    def __init__(self, law: Distribution, shape: torch.Size, transform: Any = None) -> None:
        support = elementwise(support_of(law))
        if isinstance(law, families.MixtureSameFamily) and any(
            isinstance(bound, Tensor) for bound in vars(support).values()
        ):
            support = constraints.real
        super().__init__(support, shape, transform)
        self.law = law
        self.natural = "line" if isinstance(transform, Sinh) else None

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x, log_jacobian = super().decode(u)
        return x, log_jacobian + _total(log_density(self.law, x))

    def from_natural(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self.transform.inv(x)
        return u, -self.transform.log_abs_det_jacobian(u, x)

    def sample(self, like: Tensor) -> Tensor:
        batched = len(self.law.batch_shape + self.law.event_shape) > len(self.shape)
        return self.encode(draw(self.law, () if batched else like.shape[:1]).to(like))


class _Exact(Coding):
    """A family whose density in u has a closed form, which holds however far out u is."""

    def __init__(self, law: Any, shape: torch.Size) -> None:
        self.law, self.shape, self.latent_shape, self.support = law, shape, shape, law.support


class _Gaussian(_Exact):
    def __init__(self, law: Any, shape: torch.Size) -> None:
        super().__init__(law, shape)
        self.natural = {families.Uniform: "box", families.Normal: "line"}.get(type(law))
        self.is_linear = self.natural != "box"

    def from_natural(self, x: Tensor) -> tuple[Tensor, Tensor]:
        law = self.law
        if self.natural == "line":
            return (x - law.loc) / law.scale, -law.scale.log().expand_as(x)
        width = law.high - law.low
        inside = (x > law.low) & (x < law.high)
        quantile = torch.where(inside, (x - law.low) / width, 0.5).clamp(TINY, BELOW_ONE)
        u = torch.special.ndtri(quantile)
        log_jacobian = (u.square() + math.log(2 * math.pi)) / 2 - width.log()
        return u, log_jacobian.masked_fill(~inside, -math.inf)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        law = self.law
        if isinstance(law, families.Uniform):
            x = law.low + (law.high - law.low) * torch.special.erfc(-u / math.sqrt(2)) / 2
        elif isinstance(law, families.Normal):
            x = law.loc + law.scale * u
        elif (factor := law._unbroadcasted_scale_tril).ndim == 2:
            x = law.loc + u @ factor.mT
        else:
            x = law.loc + (factor @ u[..., None])[..., 0]
        return x, -(_total(u.square()) + self.shape.numel() * math.log(2 * math.pi)) / 2

    def encode(self, x: Tensor) -> Tensor:
        if self.natural is not None:
            return super().encode(x)
        factor, away = self.law._unbroadcasted_scale_tril, (x - self.law.loc)[..., None]
        return torch.linalg.solve_triangular(factor, away, upper=False)[..., 0]

    def sample(self, like: Tensor) -> Tensor:
        return torch.randn_like(like)


class Quantiles(Coding):
    """Each entry is the quantile at a standard normal's rank, so no mass can go astray."""

    def __init__(self, law: Any, shape: torch.Size, support: Constraint) -> None:
        self.law, self.shape, self.latent_shape, self.support = law, shape, shape, support

    @classmethod
    def suit(cls, law: Any, device: torch.device) -> bool:
        """Whether this law has quantiles that can be trusted."""
        if law.event_shape:
            return False
        scores = torch.linspace(*_TRIED_SCORES, dtype=torch.float64, device=device)
        scores = scores.view(-1, *[1] * len(law.batch_shape)).expand(-1, *law.batch_shape)
        try:
            x = cls(law, law.batch_shape, law.support)._values(scores)
        except (NotImplementedError, RuntimeError, ValueError):
            return False
        return bool((x[1:] >= x[:-1]).all() and (x[-1] > x[0]).all())

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        log_normal, x = -(u.square() + math.log(2 * math.pi)) / 2, self._values(u)
        failed, x = x.isnan(), x.nan_to_num(0, math.inf, -math.inf)
        if u.requires_grad and not x.requires_grad:
            slope = (log_normal.detach() - self.law.log_prob(x)).exp().nan_to_num(0, 0, 0)
            x = x + slope * (u - u.detach())
        return x, _total(log_normal.masked_fill(failed, -math.inf))

    def sample(self, like: Tensor) -> Tensor:
        return torch.randn_like(like)

    def _values(self, u: Tensor) -> Tensor:
        if hasattr(self.law, "at_score"):
            return self.law.at_score(u)
        return self.law.icdf((torch.special.erfc(-u / math.sqrt(2)) / 2).clamp(TINY, BELOW_ONE))


class _LogGamma(_Exact):
    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        shape, standard = self.law.concentration, u.exp()
        return standard / self.law.rate, _total(shape * u - standard - shape.lgamma())

    def sample(self, like: Tensor) -> Tensor:
        return log_gamma_draws(self.law.concentration.expand_as(like))


class LogRatio(_Exact):
    """A Dirichlet or a beta, by the logs of its parts relative to the last."""

    def __init__(self, law: Any, shape: torch.Size) -> None:
        super().__init__(law, shape)
        self.scalar = isinstance(law, families.Beta)
        self.concentration = (law._dirichlet if self.scalar else law).concentration
        parts = self.concentration.shape[-1]
        self.latent_shape = torch.Size((*(shape if self.scalar else shape[:-1]), parts - 1))

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        log_x = torch.nn.functional.pad(u, (0, 1)).log_softmax(-1)
        log_beta = self.concentration.lgamma().sum(-1) - self.concentration.sum(-1).lgamma()
        x = (log_x[..., 0] if self.scalar else log_x).exp()
        return x, _total((self.concentration * log_x).sum(-1) - log_beta)

    def encode(self, x: Tensor) -> Tensor:
        log_parts = (torch.stack([x, 1 - x], -1) if self.scalar else x).clamp(min=TINY).log()
        return log_parts[..., :-1] - log_parts[..., -1:]

    def sample(self, like: Tensor) -> Tensor:
        log_parts = log_gamma_draws(self.concentration.expand(*like.shape[:-1], -1))
        return log_parts[..., :-1] - log_parts[..., -1:]


class Pushforward(Coding):
    """A transformed distribution, in the coordinates of its base."""

    def __init__(self, law: Any, shape: torch.Size) -> None:
        self.transform = families.ComposeTransform(law.transforms)
        base_shape = torch.Size(self.transform.inverse_shape((1, *shape))[1:])
        self.base = coding_of(law.base_dist, base_shape)
        self.shape, self.latent_shape, self.support = shape, self.base.latent_shape, law.support
        self.natural, self.is_linear = self.base.natural, self.base.is_linear

    def on(self, base: Coding) -> "Pushforward":
        """The same, with another coding of the base."""
        if base is self.base:
            return self
        other = copy.copy(self)
        other.base, other.natural, other.is_linear = base, base.natural, base.is_linear
        return other

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x, log_prob = self.base.decode(u)
        return self.transform(interior(x, self.base.support, x.dtype)), log_prob

    def encode(self, x: Tensor) -> Tensor:
        return self.base.encode(self.transform.inv(x))

    def sample(self, like: Tensor) -> Tensor:
        return self.base.sample(like)

    def to_natural(self, u: Tensor) -> Tensor:
        return self.base.to_natural(u)

    def from_natural(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.base.from_natural(x)


def coding_of(law: Any, shape: torch.Size) -> Coding:
    """The coding in which `law` is nearest to a standard normal."""
    while type(law) is families.Independent:
        law = law.base_dist
    kind = type(law)
    if kind in (families.Normal, families.MultivariateNormal, families.Uniform):
        return _Gaussian(law, shape)
    if kind in (families.Gamma, families.Chi2):
        return _LogGamma(law, shape)
    if kind in (families.Beta, families.Dirichlet):
        return LogRatio(law, shape)
    if kind.__name__ == "GeneralizedPareto":  # whose density torch has in float32 only
        return Quantiles(law, shape, law.support)
    if kind in _PUSHFORWARDS and all(step.bijective for step in law.transforms):
        return Pushforward(law, shape)
    if kind in (families.Cauchy, families.StudentT) or getattr(law, "heavy_tailed", False):
        return Generic(law, shape, Sinh(law.loc, law.scale))
    return Generic(law, shape)


def interior(x: Tensor, support: Constraint, dtype: torch.dtype) -> Tensor:
    """`x` in `dtype`, kept off the edges of its support, where likelihoods tend to be NaN."""
    edges = _edges(support, x := x.to(dtype))
    return x if edges is None else x.clamp(*edges)


def _edges(support: Constraint, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The least and the greatest float inside it, if it has a bound."""
    inner = elementwise(support)
    if inner is constraints.simplex:
        inner = constraints.unit_interval
    if not hasattr(inner, "lower_bound") and not hasattr(inner, "upper_bound"):
        return None
    low, high = (
        constant_like(getattr(inner, name, default), like).detach()
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    least = torch.finfo(like.dtype).tiny ** _USABLE
    return torch.where(low == 0, least, low.nextafter(high)), high.nextafter(low)


def bounded(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x` with what would overflow `dtype` set to a huge number, so that its mass is not lost."""
    huge = torch.finfo(dtype).max ** _USABLE
    return x.clamp(-huge, huge)


def _total(values: Tensor) -> Tensor:
    return flatten_from(values, 1).sum(1)

"""`scipy.stats` distributions as torch ones. SciPy itself is never imported."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, MultivariateNormal, constraints

from torchmis.priors.student import MultivariateStudent

_TRIED_RANKS = (0.001, 0.999, 99)  # from, to and how many, at which values must be whole
# Tails are heavy if the range without this mass at each end is so many half-quartile ranges wide.
_TAIL, _HEAVY = 1e-4, 30
_STEP = 1e-5  # of a central difference: the cube root of float64's precision
_FAR, _END = 1e4, 7  # scales, within which a density has repeated, and the score of a turn's ends


def is_scipy(entry: Any) -> bool:
    """Whether this is one of SciPy's distributions, or of a class that derives from one."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(entry).__mro__)


def from_scipy(name: str, frozen: Any, device: torch.device) -> Distribution:
    """The torch form of a frozen SciPy distribution, or of one of its newer random variables."""

    def tensor(values: Any) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=torch.float64, device=device)

    is_own = not type(frozen).__module__.startswith("scipy.") and getattr(frozen, "numargs", 1) == 0
    if is_own or _derives(frozen, "rv_histogram") or _derives(frozen, "rv_sample"):
        frozen = frozen()  # these have no parameters left to fix
    kind = getattr(getattr(frozen, "dist", None), "name", type(frozen).__name__)
    if kind == "multivariate_normal_frozen":
        return MultivariateNormal(tensor(frozen.mean), tensor(frozen.cov))
    if kind == "dirichlet_frozen":
        return Dirichlet(tensor(frozen.alpha))
    if kind in ("multivariate_t_frozen", "gaussian_kde"):
        return _student(frozen, tensor) if kind != "gaussian_kde" else _kernels(frozen, tensor)
    if hasattr(frozen, "logpmf") and (
        not hasattr(frozen, "logpdf") or _derives(frozen, "DiscreteDistribution")
    ):
        return _discrete(name, frozen, tensor)
    methods = _Methods.of(frozen)
    if methods is None:
        raise TypeError(
            f"{name} must be a frozen univariate SciPy distribution such as norm(0, 1), "
            f"multivariate_normal, multivariate_t, dirichlet or gaussian_kde, got {kind}"
        )
    low, high = map(tensor, frozen.support())
    if not (low < high).all():
        raise ValueError(f"{name} has no width, or invalid parameters: SciPy gives it no support")
    if kind in ("norm", "Normal", "StandardNormal"):
        deviation = frozen.std() if kind == "norm" else frozen.standard_deviation()
        return torch.distributions.Normal(tensor(frozen.mean()), tensor(deviation))
    if kind in ("uniform", "Uniform"):
        return torch.distributions.Uniform(low, high)
    return _Univariate(_Methods(*(_named(name, method) for method in methods)), low, high, tensor)


def _derives(law: Any, name: str) -> bool:
    return any(base.__name__ == name for base in type(law).__mro__)


def _student(frozen: Any, tensor: Any) -> Distribution:
    if frozen.df == np.inf:
        return MultivariateNormal(tensor(frozen.loc), tensor(frozen.shape))
    factor = torch.linalg.cholesky(tensor(frozen.shape))
    return MultivariateStudent(tensor(frozen.df), tensor(frozen.loc), factor)


def _kernels(kde: Any, tensor: Any) -> Distribution:
    """In one dimension it is a prior on a scalar."""
    centres, covariance = tensor(kde.dataset).mT, tensor(kde.covariance)
    kernels: Distribution = MultivariateNormal(centres, covariance)
    if kde.d == 1:
        kernels = torch.distributions.Normal(centres[:, 0], covariance[0, 0].sqrt())
    return torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(tensor(kde.weights)), kernels
    )


def _discrete(name: str, law: Any, tensor: Any) -> Distribution:
    names = ("ppf", "isf") if hasattr(law, "dist") else ("icdf", "iccdf")
    if not all(hasattr(law, method) for method in names):
        raise TypeError(f"{name} must be frozen and univariate if it is discrete, as poisson(3) is")
    ppf, isf = (_named(name, getattr(law, method)) for method in names)
    return _Whole(ppf, isf, tensor, np.asarray(getattr(getattr(law, "dist", None), "xk", 0)))


class _Whole(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative_integer  # of which only the discreteness is read

    def __init__(self, ppf: Any, isf: Any, tensor: Any, listed: Any) -> None:
        self.ppf, self.isf, self.tensor, self.median = ppf, isf, tensor, tensor(ppf(0.5))
        some = tensor([ppf(rank) for rank in np.linspace(*_TRIED_RANKS)])
        self.is_integer = bool((some == some.round()).all() and (listed == np.round(listed)).all())
        super().__init__(self.median.shape, validate_args=False)

    def at_score(self, u: Tensor) -> Tensor:
        """The values that are as far out as `u` is in a standard normal."""
        tail = torch.special.ndtr(-u.detach().abs()).numpy(force=True)
        return self.tensor(self.ppf(tail)).where(u < 0, self.tensor(self.isf(tail)))


def _named(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, quiet about extreme values, and with errors that say whose they are."""

    def call(*arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return method(*arguments)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"{name} cannot be used, because SciPy fails on it: {error}"
            ) from error

    return call


class _Methods(NamedTuple):
    """The same few methods, under either of SciPy's two sets of names."""

    logpdf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    draw: Callable[[tuple[int, ...], tuple[int, ...], Any], Any]

    @classmethod
    def of(cls, law: Any) -> "_Methods | None":
        if all(hasattr(law, name) for name in ("dist", "logpdf", "ppf", "rvs")):
            own = (law.logpdf, law.cdf, law.sf, law.ppf, law.isf)
            return cls(*own, lambda shape, batch, rng: law.rvs((*shape, *batch), rng))
        if all(hasattr(law, name) for name in ("logpdf", "icdf", "iccdf", "sample")):
            own = (law.logpdf, law.cdf, law.ccdf, law.icdf, law.iccdf)
            return cls(*own, lambda shape, _, rng: law.sample(shape, rng=rng))
        return None


class _Univariate(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, methods: _Methods, low: Tensor, high: Tensor, tensor: Any) -> None:
        self.methods, self.tensor, self.low, self.high = methods, tensor, low, high
        self.loc = tensor(methods.ppf(0.5))
        self.scale = tensor(methods.ppf(0.75) - methods.ppf(0.25)) / 2
        reach = (tensor(methods.ppf(1 - _TAIL)) - tensor(methods.ppf(_TAIL))) / self.scale
        self.heavy_tailed = self.support is constraints.real and bool((reach > _HEAVY).any())
        super().__init__(self.loc.shape, validate_args=False)

    @property
    def support(self) -> Any:
        below, above = self.low.isfinite().all(), self.high.isfinite().all()
        if below and above:
            return constraints.interval(self.low, self.high)
        if below:
            return constraints.greater_than(self.low)
        return constraints.less_than(self.high) if above else constraints.real

    def sample(self, sample_shape: Any = ()) -> Tensor:
        generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        return self.tensor(self.methods.draw(tuple(sample_shape), self.batch_shape, generator))

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.detach()
        if not value.requires_grad:
            return self._call(self.methods.logpdf, x)
        # SciPy has no gradients, so the gradient comes from a central difference.
        capacity = torch.minimum(x - self.low, self.high - x)
        step = _STEP * capacity.minimum(self.scale + (x - self.loc).abs())
        at, above, below = self._call(self.methods.logpdf, torch.stack([x, x + step, x - step]))
        grad = (above - below) / ((x + step) - (x - step))
        return at + grad.nan_to_num(0, 0, 0) * (value - x)

    def at_score(self, u: Tensor) -> Tensor:
        """The values that are as far out as `u` is in a standard normal. No gradient."""
        tail = torch.special.erfc(u.detach().abs() / 2**0.5) / 2
        if self.batch_shape:
            return self._call(self.methods.ppf, tail).where(
                u < 0, self._call(self.methods.isf, tail)
            )
        x = torch.empty_like(tail)  # some families are slow, so each point is asked for once
        x[u < 0] = self._call(self.methods.ppf, tail[u < 0])
        x[u >= 0] = self._call(self.methods.isf, tail[u >= 0])
        return x

    def once_round(self) -> "_Univariate":
        """If the density repeats, as that of an angle does, the law on one turn of it."""
        if (
            self.support is not constraints.real
            or not (
                self._call(self.methods.cdf, self.loc + _FAR * self.scale + math.tau) > 1.5
            ).any()
        ):
            return self
        low, high = (
            self.at_score(torch.full_like(self.loc, far)[None])[0] for far in (-_END, _END)
        )
        return _Univariate(self.methods, low, high, self.tensor)

    def mass_beyond(self, low: Tensor, high: Tensor) -> float:
        """The most that any entry has below `low` and above `high`."""
        both = self._call(self.methods.cdf, low) + self._call(self.methods.sf, high)
        return float(both.nan_to_num(0).abs().max())

    def _call(self, method: Callable[[Any], Any], x: Tensor) -> Tensor:
        return self.tensor(method(x.numpy(force=True)))

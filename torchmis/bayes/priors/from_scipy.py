"""Frozen `scipy.stats` distributions as torch ones. SciPy itself is never imported."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, MultivariateNormal, constraints


def from_scipy(name: str, frozen: Any, device: torch.device) -> Distribution:
    """The torch form of a frozen SciPy distribution."""

    def tensor(values: Any) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=torch.float64, device=device)

    kind = getattr(getattr(frozen, "dist", None), "name", type(frozen).__name__)
    if kind == "multivariate_normal_frozen":
        return MultivariateNormal(tensor(frozen.mean), tensor(frozen.cov))
    if kind == "dirichlet_frozen":
        return Dirichlet(tensor(frozen.alpha))
    if hasattr(frozen, "logpmf") and not hasattr(frozen, "logpdf"):
        raise ValueError(discrete_refusal(name, f"scipy.stats.{kind}"))
    if not all(hasattr(frozen, method) for method in ("dist", "logpdf", "ppf", "rvs")):
        raise TypeError(
            f"{name} must be a frozen univariate SciPy distribution such as norm(0, 1), "
            f"a multivariate_normal or a dirichlet, got {kind}"
        )
    if kind == "norm":
        return torch.distributions.Normal(tensor(frozen.mean()), tensor(frozen.std()))
    if kind == "uniform":
        low, high = frozen.support()
        return torch.distributions.Uniform(tensor(low), tensor(high))
    return _Univariate(frozen, tensor)


def discrete_refusal(name: str, kind: str) -> str:
    """Why a discrete prior is refused, and what to do instead."""
    return (
        f"{name} is {kind}, which is discrete, and evidence needs continuous parameters. Sum it "
        "out in the likelihood, or use estimate, which takes discrete proposals"
    )


class _Univariate(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, frozen: Any, tensor: Any) -> None:
        self.frozen, self.tensor = frozen, tensor
        self.loc = tensor(frozen.ppf(0.5))
        self.scale = tensor(frozen.ppf(0.75) - frozen.ppf(0.25)) / 2
        self.low, self.high = map(tensor, frozen.support())
        reach = tensor(frozen.ppf(0.9999) - frozen.ppf(0.0001)) / self.scale
        self.heavy_tailed = self.support is constraints.real and bool((reach > 30).any())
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
        return self.tensor(self.frozen.rvs((*sample_shape, *self.batch_shape), generator))

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.detach()
        if not value.requires_grad:
            return self._log_density(x)
        # SciPy has no gradients, so the slope comes from a central difference.
        room = torch.minimum(x - self.low, self.high - x)
        step = 1e-5 * room.minimum(self.scale + (x - self.loc).abs())
        slope = (self._log_density(x + step) - self._log_density(x - step)) / (2 * step)
        return self._log_density(x) + slope.nan_to_num(0, 0, 0) * (value - x)

    def _log_density(self, x: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return self.tensor(self.frozen.logpdf(x.numpy(force=True)))

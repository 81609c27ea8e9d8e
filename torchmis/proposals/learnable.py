"""A Gaussian pool with trainable parameters."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchmis.ops.checks import one_of, whole_number
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.gaussian import GaussianComponents
from torchmis.proposals.mixture import Mixture

_FIRST_LOADING = 0.1


class LearnableMixture(nn.Module):
    """Gaussian components for `EstimationModule` to train. Calling it gives a `Mixture`.

    Args:
        means: `[K, d]`, or `[K]` for scalars. They are copied.
        scale: standard deviations that broadcast against `means`.
        logits: `[K]`, log α up to a constant. By default all labels are equally likely.
        learn: which of `"means"`, `"scale"`, `"logits"` and `"covariance"` are parameters. The
            last is one covariance for all components, which starts diagonal and includes the
            scale.
        rank: r for a covariance that is diagonal plus rank r. By default it is full.

    >>> pool = LearnableMixture(torch.zeros(5, 2), 1.0, learn=("means", "scale"))
    >>> pool()
    Mixture(K=5, event_shape=[2])
    """

    means: Tensor
    log_scale: Tensor
    logits: Tensor
    loadings: Tensor | None

    def __init__(
        self,
        means: Any,
        scale: Any,
        logits: Any = None,
        learn: Sequence[str] = ("means",),
        *,
        rank: int | None = None,
    ) -> None:
        super().__init__()
        learn = [learn] if isinstance(learn, str) else learn
        for name in learn:
            one_of("learn", name, ("means", "scale", "logits", "covariance"))
        if rank is not None and "covariance" not in learn:
            raise ValueError(
                "rank is that of a learned covariance, so learn must name 'covariance'"
            )
        means = means if isinstance(means, Tensor) else torch.tensor(means)
        if not means.is_floating_point():
            means = means.to(torch.get_default_dtype())
        if means.ndim not in (1, 2) or means.numel() == 0 or not means.isfinite().all():
            raise ValueError(
                f"means must be finite, with shape [K, d] or [K], got shape {list(means.shape)}"
            )

        scale = torch.as_tensor(scale, dtype=means.dtype, device=means.device)
        sizes = zip(reversed(scale.shape), reversed(means.shape), strict=False)
        if scale.ndim > means.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"scale must broadcast against means {list(means.shape)}, got {list(scale.shape)}"
            )
        if not (scale.isfinite() & (scale > 0)).all():
            raise ValueError(f"scale must be finite and above 0, got {scale.min().item()}")

        logits = means.new_zeros(len(means)) if logits is None else logits
        logits = torch.as_tensor(logits, dtype=means.dtype, device=means.device)
        if logits.shape != means.shape[:1] or not logits.logsumexp(0).isfinite():
            raise ValueError(
                f"logits must be {len(means)} numbers, none NaN or +inf and not all -inf, "
                f"got shape {list(logits.shape)}"
            )

        self.rank = None if rank is None else whole_number("rank", rank)
        self.loadings = None
        if "covariance" in learn:
            scale, learn = _shared(scale, means), [*learn, "scale"]
            self.loadings = nn.Parameter(_first_loadings(means, self.rank))

        for name, value in (("means", means), ("log_scale", scale.log()), ("logits", logits)):
            value = value.detach().clone()
            if name.removeprefix("log_") in learn:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)

    @property
    def scale(self) -> Tensor:
        """The standard deviations, before any loadings."""
        return self.log_scale.exp()

    def factor(self) -> Tensor:
        """The Cholesky factor `[d, d]` of a learned covariance.

        In units of the scale, it is I + U for lower loadings U, or with a rank that of I + UUᵀ.
        """
        if self.loadings is None:
            raise ValueError("this mixture has no covariance, since learn does not name it")
        loadings = self.loadings.double().sinh()  # so that a large one grows by factors
        identity = torch.eye(len(loadings), dtype=loadings.dtype, device=loadings.device)
        if self.rank is None:
            shape = identity + loadings.tril(-1)
        else:
            shape = torch.linalg.cholesky_ex(identity + loadings @ loadings.mT).L
        return self.scale[:, None] * shape.to(self.means.dtype)

    def step_units(self) -> dict[Tensor, float]:
        """The parameters for which a change of 1 is not a moderate one, with one that is."""
        units = {self.means: float(self.log_scale.detach().mean().exp())}
        if self.loadings is not None:
            units[self.loadings] = 1 / math.sqrt(len(self.loadings))
        return units

    def forward(self) -> Mixture:
        """The pool at the present parameters."""
        if (dtype := self.means.dtype) not in (torch.float32, torch.float64):
            raise TypeError(f"means must be float32 or float64, since {dtype} ruins the weights")
        if self.loadings is not None:
            components = GaussianComponents(self.means, self.factor(), full=True)
        else:
            scale = flatten_from(self.scale.expand_as(self.means), 1)
            components = GaussianComponents(self.means, scale[0] if scale.stride(0) == 0 else scale)
        return Mixture(Categorical(logits=self.logits, validate_args=False), components)


def _shared(scale: Tensor, means: Tensor) -> Tensor:
    """`[d]`, from a scale that all components have."""
    scales = flatten_from(scale.expand_as(means), 1)
    if (scales != scales[0]).any():
        raise ValueError(
            "all components share a learned covariance, so scale must not differ by row"
        )
    return scales[0]


def _first_loadings(means: Tensor, rank: int | None) -> Tensor:
    dim = means[0].numel()
    if rank is None:
        return means.new_zeros(dim, dim)
    if rank > dim:
        raise ValueError(f"rank must be at most the dimension {dim}, got {rank}")
    # Zero would be a saddle, and equal columns would stay equal.
    rows, columns = (torch.arange(size, device=means.device) for size in (dim, rank))
    waves = (math.pi * (rows[:, None] + 0.5) * columns / dim).cos()
    return (waves * _FIRST_LOADING / math.sqrt(dim)).to(means.dtype)

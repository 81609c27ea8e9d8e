"""A Gaussian pool with trainable parameters."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchmis.ops.checks import one_of
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.gaussian import GaussianComponents
from torchmis.proposals.mixture import Mixture


class LearnableMixture(nn.Module):
    """Gaussian components for `EstimationModule` to train. Calling it gives a `Mixture`.

    Args:
        means: `[K, d]`, or `[K]` for scalars. They are copied.
        scale: standard deviations that broadcast against `means`.
        logits: `[K]`, log α up to a constant. By default all labels are equally likely.
        learn: which of `"means"`, `"scale"` and `"logits"` are parameters.

    >>> pool = LearnableMixture(torch.zeros(5, 2), 1.0, learn=("means", "scale"))
    >>> pool()
    Mixture(K=5, event_shape=[2])
    """

    means: Tensor
    log_scale: Tensor
    logits: Tensor

    def __init__(
        self, means: Any, scale: Any, logits: Any = None, learn: Sequence[str] = ("means",)
    ) -> None:
        super().__init__()
        learn = [learn] if isinstance(learn, str) else learn
        for name in learn:
            one_of("learn", name, ("means", "scale", "logits"))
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

        for name, value in (("means", means), ("log_scale", scale.log()), ("logits", logits)):
            value = value.detach().clone()
            if name.removeprefix("log_") in learn:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)

    @property
    def scale(self) -> Tensor:
        """The standard deviations."""
        return self.log_scale.exp()

    def forward(self) -> Mixture:
        """The pool at the present parameters."""
        scale = flatten_from(self.scale.expand_as(self.means), 1)
        components = GaussianComponents(self.means, scale[0] if scale.stride(0) == 0 else scale)
        return Mixture(Categorical(logits=self.logits, validate_args=False), components)

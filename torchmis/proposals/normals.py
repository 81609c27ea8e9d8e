"""The parameters of Gaussian components, their draws, and each one's own density."""

import math

import torch
from torch import Tensor

from torchmis.ops.compiling import let_vary
from torchmis.ops.devices import is_on_host
from torchmis.ops.fused import can_fuse
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.kernel import reduced_matmul_precision, sum_of_squares
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.components import Components, Labelled

_TINY = 1e-30  # a scale whose inverse float32 still holds


class Normals(Components):
    """Normals with diagonal covariances, or with one full covariance that all of them share."""

    positive_everywhere = True

    def __init__(self, means: Tensor, scale: Tensor, full: bool = False) -> None:
        """`scale` is a Cholesky factor `[d, d]` if `full`, else `[d]` or `[K, d]`."""
        self.size, self.event_shape = len(means), means.shape[1:]
        self.dtype, self.device = means.dtype, means.device
        self.means, self.scale, self.full = flatten_from(means, 1), scale, full
        self.shared = full or scale.ndim == 1
        self.wants_anchor = not can_fuse(self.means)

    @property
    def one_inverse_scale(self) -> float | None:
        """1/σ, if one σ that is not being learned serves every component and coordinate.

        It is read anew each time, since the user may change the scale in place.
        """
        if self.scale.ndim > 1 or self.scale.requires_grad or not is_on_host(self.scale):
            return None
        first, *others = set(self.scale.tolist())
        return 1 / first if not others and _TINY < first < 1 / _TINY else None

    def scale_at(self, labels: Tensor) -> Tensor:
        """The scales of the labelled components, or the one that all share."""
        return self.scale if self.shared else _rows(self.scale, labels)

    def whiten(self, offsets: Tensor, scale: Tensor) -> Tensor:
        """Offsets in standard deviations."""
        if not self.full:
            return offsets / scale
        flat = offsets.reshape(-1, offsets.shape[-1])
        factor = scale.mT.to(flat.dtype)
        return torch.linalg.solve_triangular(factor, flat, upper=True, left=False).view_as(offsets)

    def log_normaliser(self, scale: Tensor) -> Tensor:
        """The log-density at the mean."""
        if (inverse := self.one_inverse_scale) is not None:
            each = math.log(inverse) - math.log(2 * math.pi) / 2
            return scale.new_full((), len(scale) * each)
        diagonal = scale.diagonal() if self.full else scale
        return -diagonal.log().sum(-1) - diagonal.shape[-1] / 2 * math.log(2 * math.pi)

    def sample(self, labels: Tensor) -> Tensor:
        return self.from_noise(labels, None)

    def from_noise(self, labels: Tensor, noise: Tensor | None) -> Tensor:
        """The points at standard normal `noise[*labels.shape, d]`, which is drawn if not given."""
        means, scale = _rows(self.means, labels), self.scale_at(labels)
        noise = torch.randn_like(means) if noise is None else noise.to(means)
        if not self.full:
            x = means.addcmul(noise, scale)
        elif reduced_matmul_precision(self.device):
            x = means + (noise.double() @ scale.mT.double()).to(self.dtype)
        else:
            x = means + noise @ scale.mT
        return x.reshape(labels.shape + self.event_shape)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        return self.labelled(labels).log_prob(x)

    def labelled(self, labels: Tensor) -> Labelled:
        return _LabelledGaussians(self, labels)

    def means_at(self, labels: Tensor) -> Tensor:
        """The means `[*labels.shape, d]` of the labelled components."""
        return _rows(self.means, labels)

    def let_size_vary(self) -> None:
        for table in (self.means,) if self.shared else (self.means, self.scale):
            let_vary(table, 0)


class _LabelledGaussians(Labelled):
    """Their parameters are gathered once."""

    def __init__(self, pool: Normals, labels: Tensor) -> None:
        super().__init__(pool, labels)
        self.pool, self.means, self.scale = pool, pool.means_at(labels), pool.scale_at(labels)
        self.log_peak, self.inverse = pool.log_normaliser(self.scale), pool.one_inverse_scale

    def log_prob(self, x: Tensor) -> Tensor:
        offsets, inverse = flatten_from(x, self.labels.ndim) - self.means, self.inverse
        z = self.pool.whiten(offsets, self.scale) if inverse is None else offsets * inverse
        return torch.add(self.log_peak, sum_of_squares(z), alpha=-0.5)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.pool.whiten(self.means - flatten_from(x, self.labels.ndim), self.scale)
        if self.pool.full:
            rows = z.flatten(0, -2)
            grad = torch.linalg.solve_triangular(self.scale.to(z), rows, upper=False, left=False)
        else:
            grad = z / self.scale
        log_prob = torch.add(self.log_peak, sum_of_squares(z), alpha=-0.5)
        return log_prob, finite_or_zero(grad if grad.shape == x.shape else grad.view_as(x))


def _rows(table: Tensor, labels: Tensor) -> Tensor:
    if len(table) == 1:
        return table[0].expand(*labels.shape, -1)
    # Selecting from a vector is several times faster than selecting rows of one number.
    return table.squeeze(1).index_select(0, labels.reshape(-1)).view(*labels.shape, table.shape[1])

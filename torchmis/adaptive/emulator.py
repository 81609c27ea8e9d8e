"""Small networks that guess the log-likelihood from the points that were paid for.

Each gives a vector whose squared length is twice the fall from the top, as residuals are in least
squares. So it can match a Gaussian exactly, and falls away where it has seen nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, silu

from torchmis.densities.em import moments
from torchmis.densities.gaussians import shortest
from torchmis.densities.sample import Sample
from torchmis.ops.shapes import by_pieces

_NETWORKS, _WIDTH = 2, 32
_ITERATIONS, _MEMORY = 300, 20  # of L-BFGS, which ends far nearer the minimum than Adam does
_KEPT, _FITTED, _CHUNK = 6000, 2000, 2048  # points
_CUT = 6.0  # deviations below the typical depth, beyond which a point only has to be low
_FARTHEST = 1e3  # deviations; float32 must hold their squares
_HUBER = 0.2  # deviations, beyond which a miss counts only by its size, as at a discontinuity
_DECAY = 0.03  # of the weights
_FIRST_BEND = 0.1  # the scale of the last layer


class Paid(NamedTuple):
    """The latest points that were evaluated, even those of likelihood 0."""

    x: Tensor  # [B, d]
    log_likelihood: Tensor

    def plus(self, x: Tensor, log_likelihood: Tensor) -> "Paid":
        """With more."""
        pairs = zip(self, (x, log_likelihood), strict=True)
        return Paid(*(torch.cat(pair)[-_KEPT:] for pair in pairs))


class Emulator(NamedTuple):
    """In the coordinates of the points that it was fitted to."""

    centre: Tensor  # [d]
    whitener: Tensor  # [d, d]
    periods: Tensor | None
    layers: tuple[Tensor, ...] = ()

    def __call__(self, x: Tensor) -> Tensor:
        """`[B]`: the more hopeful network's log-likelihood, up to a constant."""

        def guess(part: Tensor) -> Tensor:
            return _depths(self.layers, self.whitened(part)).amin(0).double()

        return -by_pieces(guess, _CHUNK, x).square() / 2

    def whitened(self, x: Tensor) -> Tensor:
        """What the networks see."""
        z = shortest(x - self.centre, self.periods) @ self.whitener
        return z.clamp(-_FARTHEST, _FARTHEST).float()


def fit_emulator(paid: Paid, sample: Sample, periods: Tensor | None) -> Emulator:
    """For the region of a `sample` of the posterior."""
    shape = moments(sample, periods)
    emulator = Emulator(shape.means[0], shape.whiteners()[0].mT, periods)
    top = torch.cat([paid.log_likelihood, sample.log_likelihood]).max() + 1
    z, depths = emulator.whitened(paid.x), (2 * (top - paid.log_likelihood)).sqrt().float()
    cut = (2 * (top - sample.median_of(sample.log_likelihood))).sqrt().float() + _CUT
    # Points that are high, and low ones that lie near.
    remoteness = depths.minimum(z.norm(dim=1)) + torch.empty_like(depths).exponential_().log()
    rows = remoteness.topk(min(_FITTED, len(z)), largest=False).indices
    z, depths = z[rows], depths[rows].minimum(cut).expand(_NETWORKS, -1)

    layers = [part.requires_grad_() for part in _first_layers(z)]
    optimiser = torch.optim.LBFGS(
        layers, max_iter=_ITERATIONS, history_size=_MEMORY, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        guesses = _depths(layers, z)
        guesses = guesses.where(depths < cut, guesses.minimum(cut))
        penalty = _DECAY * sum(part.square().sum() for part in layers[1:])
        (total := (huber_loss(guesses, depths, "sum", _HUBER) + penalty) / len(z)).backward()
        return total.detach()

    optimiser.step(loss)
    return emulator._replace(layers=tuple(part.detach() for part in layers))


def _first_layers(z: Tensor) -> list[Tensor]:
    """Each has its biases as its last row. At first the fall is that of the sample's own shape."""

    def noise(rows: int, columns: int) -> Tensor:
        return torch.randn_like(z.new_empty(_NETWORKS, rows + 1, columns)) / rows**0.5

    dim = z.shape[1]
    straight = torch.eye(dim + 1, dim + 2, dtype=z.dtype, device=z.device).repeat(_NETWORKS, 1, 1)
    return [
        straight,
        noise(dim, _WIDTH),
        noise(_WIDTH, _WIDTH),
        _FIRST_BEND * noise(_WIDTH, dim + 2),
    ]


def _depths(layers: Sequence[Tensor], z: Tensor) -> Tensor:
    """`[networks, B]`: the root of twice the fall."""

    def affine(inputs: Tensor, layer: Tensor) -> Tensor:
        return layer[:, -1:].baddbmm(inputs, layer[:, :-1])

    straight, first, second, last = layers
    z = z.expand(len(first), -1, -1)
    hidden = silu(affine(silu(affine(z, first)), second))
    return (affine(z, straight) + affine(hidden, last)).norm(dim=2)

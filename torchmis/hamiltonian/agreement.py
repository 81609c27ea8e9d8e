"""Whether chains agree, which of them share a mode, and which are lost in a mode of no weight.

Histories are `[n, N, ...]`: n states of each of N chains, in a reference's white coordinates.
"""

import math

import torch
from torch import Tensor

from torchmis.ops.floats import TINY
from torchmis.settings import FAR_TOO_HIGH, SIGNIFICANT

AGREED = 0.2
"""A `disagreement` at which R-hat is 1.1 (Gelman and Rubin 1992)."""


def moments_of(values: Tensor) -> Tensor:
    """`[2, ...]`: the values, with their tails drawn in, and the squares of those."""
    return torch.stack([tamed := values.asinh(), tamed.square()])


def disagreement(moments: Tensor) -> Tensor:
    """`[m]`: the share of each variance that lies between chains, from mean moments `[2, N, m]`.

    It is about 1 over the number of independent draws in one chain.
    """
    means, squares = moments
    between = means.var(0, correction=int(len(means) > 1))
    return (between / (between + (squares - means.square()).mean(0))).nan_to_num(1)


def groups_of(z: Tensor) -> Tensor:
    """`[N]`: the first chain of each one's group. A gap along the line between two parts them.

    The first half of the history gives the line and the second the gap, or noise would make one.
    """
    first, second = z.tensor_split(2)
    along = second @ first.mean(0).mT  # [n, chain, mean]
    towards = along.diagonal(dim1=1, dim2=2)[..., None] - along
    middle, width = towards.mean(0), towards.std(0)
    linked = (middle + middle.mT <= SIGNIFICANT * (width + width.mT)).to(z)
    for _ in range(len(linked).bit_length()):
        linked = (linked @ linked).clamp(max=1)
    return linked.argmax(1)


def mass_bounds(z: Tensor, log_p: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """`[N]` each: a low and a high guess at the log-mass of each chain's mode, but for a constant.

    It is the mean log-density plus the entropy. The gradients' sizes bound that from below, and the
    spread of the draws from above.
    """
    widths = torch.stack([grad.square().mean(0).clamp(min=TINY).rsqrt(), z.std(0)])
    narrow, wide = widths.clamp(min=TINY).log().aminmax(dim=0)
    level, margin = log_p.mean(0), FAR_TOO_HIGH + SIGNIFICANT * log_p.std(0)
    low, high = level + narrow.sum(1) - margin, level + wide.sum(1) + margin
    return low.nan_to_num(-math.inf), high

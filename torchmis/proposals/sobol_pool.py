"""A pool of Gaussians whose labels and points come from scrambled Sobol sets."""

import torch
from torch import Tensor

from torchmis.ops.counting import invert_cumulative
from torchmis.ops.sobol import scrambled_sobol
from torchmis.proposals.batched import SingleComponent
from torchmis.proposals.convert import Proposal
from torchmis.proposals.draws import Draws, Pool
from torchmis.proposals.gaussian import GaussianComponents, as_gaussian
from torchmis.proposals.labels import MAX_TABULATED
from torchmis.proposals.mixture import Mixture


def sobol_draws(
    proposal: Proposal, replicates: int, size: int, labels: Tensor | None = None
) -> Draws:
    """The first coordinate stratifies the labels, unless `labels[R, N]` are given."""
    assert isinstance(proposal, Mixture)
    components, law = proposal.pool.components, proposal.law
    dim = components.event_shape.numel()
    cube = scrambled_sobol(replicates, size, dim + 1, components.device)
    if labels is None:
        labels = invert_cumulative(law.cumulative, cube[..., 0].contiguous())
    else:  # in the order of that coordinate, so that each label's points are even too
        cube = cube.take_along_dim(cube[..., :1].argsort(1), 1)
    own, keys = _gaussians(proposal.pool, labels)
    return Draws.of(proposal.pool, labels, own.from_noise(keys, torch.special.ndtri(cube[..., 1:])))


def require_sobol(proposal: Proposal) -> None:
    """Refuse a proposal that cannot be drawn from the unit cube."""
    if not isinstance(proposal, Mixture) or proposal.num_components > MAX_TABULATED:
        raise ValueError(f"sobol=True needs a Mixture of at most {MAX_TABULATED} components")
    _gaussians(proposal.pool, torch.zeros(1, 1, dtype=torch.long, device=proposal.law.device))


def _gaussians(pool: Pool, labels: Tensor) -> tuple[GaussianComponents, Tensor]:
    own, keys = pool.components.restrict(labels)
    if type(own) is SingleComponent:
        own = as_gaussian(own.distribution.expand((1,))) or own
    if not isinstance(own, GaussianComponents):
        raise ValueError(
            "sobol=True needs components that are Normal, or MultivariateNormal with one "
            "covariance, given as one batched distribution or as a function of the labels"
        )
    return own, keys

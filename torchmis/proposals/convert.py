"""Accepting every form of proposal that users pass."""

from typing import Any

import torch
from torch import nn
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily

from torchmis.ops.checks import kind_of
from torchmis.proposals.batched import placement
from torchmis.proposals.joint import JointProposal
from torchmis.proposals.mixture import Mixture

Proposal = Mixture | JointProposal
ProposalLike = Proposal | Distribution | nn.Module


def as_proposal(proposal: Any) -> Proposal:
    """Call a module, and turn a torch distribution into a `Mixture`."""
    if isinstance(proposal, nn.Module) and not isinstance(proposal, Distribution):
        proposal = proposal()
    if isinstance(proposal, Mixture | JointProposal):
        return proposal
    if not isinstance(proposal, Distribution):
        raise TypeError(
            "proposal must be a Mixture, a JointProposal, a torch Distribution or a module that "
            f"returns one, got {kind_of(proposal)}"
        )
    if isinstance(proposal, MixtureSameFamily) and not proposal.batch_shape:
        return Mixture(proposal.mixture_distribution, proposal.component_distribution)
    if proposal.batch_shape:
        proposal = Independent(proposal, len(proposal.batch_shape), validate_args=False)
    logits = torch.zeros(1, device=placement(proposal, "proposal")[1])
    return Mixture(Categorical(logits=logits, validate_args=False), [proposal])

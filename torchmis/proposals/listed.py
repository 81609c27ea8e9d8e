"""Components of different families, evaluated one family at a time."""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution, Independent, constraints

from torchmis.ops.checks import kind_of
from torchmis.ops.logspace import Power, log_sum_exp
from torchmis.ops.shapes import align
from torchmis.proposals.batched import SingleComponent, batched_components, placement
from torchmis.proposals.components import Components, DensitySum, Terms
from torchmis.proposals.discrete import with_sites
from torchmis.proposals.support import elementwise

# Families that these constructor arguments determine, so that a list of them can become a batch.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    families.Beta: ("concentration1", "concentration0"),
    families.Cauchy: ("loc", "scale"),
    families.Dirichlet: ("concentration",),
    families.Exponential: ("rate",),
    families.Gamma: ("concentration", "rate"),
    families.Laplace: ("loc", "scale"),
    families.LogNormal: ("loc", "scale"),
    families.MultivariateNormal: ("loc", "scale_tril"),
    families.Normal: ("loc", "scale"),
    families.Poisson: ("rate",),
    families.StudentT: ("df", "loc", "scale"),
    families.Uniform: ("low", "high"),
}


class JoinedComponents(Components):
    """Several groups of components as one pool."""

    def __init__(self, groups: Sequence[Components], order: Sequence[int] | None = None) -> None:
        """`order` lists the pool's labels group by group; by default they simply count up."""
        self.groups = groups
        self.size = sum(group.size for group in groups)
        self.event_shape, self.device = groups[0].event_shape, groups[0].device
        self.dtype = functools.reduce(torch.promote_types, (group.dtype for group in groups))
        self.has_rsample = all(group.has_rsample for group in groups)
        self.positive_everywhere = all(group.positive_everywhere for group in groups)
        self.numbers_per_label = max(group.numbers_per_label for group in groups)
        self.sites = groups[0].sites if len({group.sites for group in groups}) == 1 else None
        on_simplex = all(elementwise(group.support) is constraints.simplex for group in groups)
        if groups[0].support.is_discrete:
            self.support = constraints.dependent(is_discrete=True)
        elif on_simplex:
            self.support = constraints.simplex
        self._positions = torch.tensor(order or range(self.size), device=self.device).argsort()

    def _split(self, labels: Tensor) -> list[tuple[Components, Tensor, Tensor]]:
        """Each group, which labels are its own, and valid labels within it for all of them."""
        positions, parts = self._positions[labels], []
        for group in self.groups:
            local = positions.clamp(0, group.size - 1)
            parts.append((group, local == positions, local))
            positions = positions - group.size
        return parts

    def sample(self, labels: Tensor) -> Tensor:
        x = labels.new_zeros(labels.shape + self.event_shape)
        for group, member, local in self._split(labels):
            x = torch.where(align(member, x), group.sample(local), x)
        return x

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        values = x.new_zeros((), dtype=self.dtype)
        for group, member, local in self._split(labels):
            values = torch.where(member, group.log_prob(x, local), values)
        return values

    def density_sum(self, terms: Terms) -> DensitySum:
        sums = []
        for group, member, local in self._split(terms.labels):
            # Labels are distinct, so a group needs no more columns than it has components.
            member = member & terms.log_count.isfinite()
            columns = member.byte().argsort(dim=1, descending=True, stable=True)[:, : group.size]
            own = Terms(local, terms.log_count.masked_fill(~member, -math.inf), terms.log_scale)
            sums.append(group.density_sum(Terms(*(field.gather(1, columns) for field in own))))

        def evaluate(x: Tensor, power: Power, anchor: Tensor | None) -> Tensor:
            return log_sum_exp(torch.stack([part(x, power, anchor) for part in sums]), 0)

        return evaluate


def listed_components(distributions: Sequence[Distribution]) -> Components:
    """Components from a list, with the members of each common family stacked into a batch."""
    members: dict[Hashable, list[int]] = defaultdict(list)
    for label, distribution in enumerate(distributions):
        _check_member(label, distribution, distributions[0])
        members[_family(distribution) or label].append(label)

    groups = [
        with_sites(SingleComponent(distributions[key]), distributions[key])
        if isinstance(key, int)
        else batched_components(_stack([distributions[label] for label in labels]))
        for key, labels in members.items()
    ]
    if len({group.support.is_discrete for group in groups}) > 1:
        raise ValueError("components must be all discrete or all continuous, got some of each")
    if len(groups) == 1:
        return groups[0]
    return JoinedComponents(groups, [label for labels in members.values() for label in labels])


def _check_member(label: int, member: Any, first: Distribution) -> None:
    name = f"components[{label}]"
    if not isinstance(member, Distribution):
        raise TypeError(f"{name} must be a torch Distribution, got {kind_of(member)}")
    if member.batch_shape:
        raise ValueError(
            f"{name} must be one distribution, got batch_shape {list(member.batch_shape)}; "
            "wrap vector components in Independent(..., 1)"
        )
    if member.event_shape != first.event_shape:
        raise ValueError(
            f"{name} has event_shape {list(member.event_shape)}, "
            f"but components[0] has {list(first.event_shape)}"
        )
    device, first_device = placement(member, name)[1], placement(first, "components[0]")[1]
    if device != first_device:
        raise ValueError(f"{name} is on device {device}, but components[0] is on {first_device}")


def _family(distribution: Distribution) -> Hashable | None:
    if type(distribution) is Independent:
        inner = _family(distribution.base_dist)
        return inner and (inner, distribution.reinterpreted_batch_ndims)
    if type(distribution) not in _ARGUMENTS:
        return None
    first_argument = getattr(distribution, _ARGUMENTS[type(distribution)][0])
    return type(distribution).__name__, first_argument.dtype


def _stack(members: Sequence[Any]) -> Distribution:
    first = members[0]
    if type(first) is Independent:
        base = _stack([member.base_dist for member in members])
        return Independent(base, first.reinterpreted_batch_ndims, validate_args=False)
    arguments = {
        name: torch.stack([getattr(member, name) for member in members])
        for name in _ARGUMENTS[type(first)]
    }
    return type(first)(**arguments, validate_args=False)

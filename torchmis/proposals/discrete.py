"""Components with independent discrete sites. Their log-densities are one matrix product."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, OneHotCategorical
from torch.nn.functional import logsigmoid

from torchmis.ops.kernel import reduced_matmul_precision
from torchmis.ops.logspace import safe_log
from torchmis.ops.tiles import map_tiles
from torchmis.proposals.components import Components, Labelled
from torchmis.proposals.sites import Sites

_RULED_OUT = -30.0  # stands in for log 0 in gradients, while a second product finds the zeros


class DiscreteComponents(Components):
    """log qₖ(x) = slopesₖ · features(x) + constantₖ. Draws are left to the family's own sampler."""

    has_rsample, wants_anchor = False, False
    sites: Sites

    def __init__(self, plain: Components, sites: Sites, log_chances: Tensor) -> None:
        """`log_chances` is `[K, S, q]`."""
        self.plain, self.sites, self.size = plain, sites, plain.size
        self.event_shape, self.support = plain.event_shape, plain.support
        self.dtype, self.device = plain.dtype, plain.device
        zeros = log_chances.isneginf()
        self.table = self._linear(log_chances.masked_fill(zeros, _RULED_OUT))
        self.zeros = self._linear(zeros.to(self.dtype)) if zeros.any() else None
        self.numbers_per_label = self.table[0].shape[1]

    def _linear(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        if self.sites.kind == "bits":
            return terms[..., 1] - terms[..., 0], terms[..., 0].sum(1)
        return terms.flatten(1), terms.new_zeros(len(terms))

    def sample(self, labels: Tensor) -> Tensor:
        return self.plain.sample(labels)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        inside = self.sites.holds(x, labels.ndim)
        return self.labelled(labels).log_prob(x).masked_fill(~inside, -math.inf)

    def labelled(self, labels: Tensor) -> Labelled:
        return _LabelledSites(self, labels)

    def reduce_pairs(
        self, x: Tensor, labels: Tensor, reduce: Callable[[Tensor, slice, slice], Tensor]
    ) -> Tensor:
        dtype = torch.float64 if reduced_matmul_precision(self.device) else self.dtype

        def tile(group: slice, part: slice) -> Tensor:
            points, at = x[group, part], labels[group]
            features = self.sites.features(points, 2).to(dtype)

            def products(grads: Tensor, constants: Tensor) -> Tensor:
                return features @ grads[at].mT.to(dtype) + constants[at][:, None]

            outside = ~self.sites.holds(points, 2)[..., None]
            outside = outside if self.zeros is None else outside | (products(*self.zeros) > 0.5)
            return reduce(products(*self.table).masked_fill(outside, -math.inf), group, part)

        return map_tiles(tile, x, labels.shape[1] + self.numbers_per_label // 8)


class _LabelledSites(Labelled):
    """Their parameters are gathered once. The points must be of the right kind."""

    def __init__(self, pool: DiscreteComponents, labels: Tensor) -> None:
        super().__init__(pool, labels)
        self.sites = pool.sites
        self.grads, self.constants = (part[labels] for part in pool.table)
        self.zeros = None if pool.zeros is None else [part[labels] for part in pool.zeros]

    def log_prob(self, x: Tensor) -> Tensor:
        features = self.sites.features(x, self.labels.ndim)
        total = (features * self.grads).sum(-1) + self.constants
        if self.zeros is None:
            return total
        count = (features * self.zeros[0]).sum(-1) + self.zeros[1]
        return total.masked_fill(count > 0.5, -math.inf)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_prob(x), self.grads.view_as(x)


def with_sites(plain: Components, distribution: Distribution) -> Components:
    """The tuned form of these components, if they are Bernoulli, categorical or one-hot."""
    law: Any = distribution
    while type(law) is Independent:
        law = law.base_dist
    if type(law) is Bernoulli:
        # torch clamps probabilities on their way to logits, and so hides the zeros.
        if law._param is vars(law).get("probs"):
            parts = safe_log(1 - law.probs), safe_log(law.probs)
        else:
            parts = logsigmoid(-law.logits), logsigmoid(law.logits)
        kind, table = "bits", torch.stack(parts, -1)
    elif type(law) in (Categorical, OneHotCategorical):
        kind, law = ("numbers", law) if type(law) is Categorical else ("one-hot", law._categorical)
        table = safe_log(law.probs) if law._param is vars(law).get("probs") else law.logits
    else:
        return plain
    sites = Sites(kind, table.shape[-1])
    table = table.reshape(plain.size, -1, sites.size)
    return DiscreteComponents(plain, sites, table) if sites.size > 1 else plain

"""A pool for each of G targets: one Gaussian, a mixture of several, and the prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.em import CAUTION
from torchmis.bayes.densities.gaussians import cholesky, heavy_tailed, heavy_tailed_noise, log_total
from torchmis.bayes.densities.sample import log_chances
from torchmis.bayes.each.targets import Targets
from torchmis.bayes.model.model import Points
from torchmis.ops.counting import invert_cumulative, systematic_indices
from torchmis.ops.floats import NEGLIGIBLE_LOG, TINY
from torchmis.ops.logspace import normalise
from torchmis.ops.shapes import pick_particles
from torchmis.ops.sobol import scrambled_sobol

STRATA = 32  # of a round, one of which is the prior's
_PRIOR_SHARE, _LEAST_SHARE = 1 / STRATA, 0.1  # the second for each of the two fits
_FITTED_POINTS, _ITERATIONS = 512, 5  # few, since every round fits afresh
_BY_ROOTS = 0.2  # of the shares, which keeps a light mode in sight
_LEAST_ODDS = 1e-6  # of the single Gaussian, from which it can still recover


class Pools(NamedTuple):
    """The first of each target's K components is the single Gaussian. All have heavy tails."""

    shares: Tensor  # [G, K], which sum to 1 without the prior
    means: Tensor  # [G, K, d]
    factors: Tensor  # [G, K, d, d]

    @classmethod
    def fitted(cls, x: Tensor, log_weights: Tensor, count: int, single: Tensor) -> "Pools":
        """To weighted points `[G, n]`, by EM. The single Gaussian gets the share `single[G]`."""
        log_chance = log_chances(log_weights.log_softmax(1).nan_to_num(0), _FITTED_POINTS)
        lots = torch.rand_like(log_chance).log() - log_chance
        kept = lots.topk(min(_FITTED_POINTS, x.shape[1]), largest=False).indices
        x, weights = pick_particles(x, kept), normalise((log_weights - log_chance).gather(1, kept))
        spread = x.var(1).diag_embed()[:, None] / x.shape[1]
        whole = _matched(x, weights[:, None], spread)
        # By the roots of the weights, so that light modes get a component too.
        seeds = (
            (weights.log() / 2 - torch.empty_like(weights).exponential_().log()).topk(count).indices
        )
        factors = whole.factors.expand(-1, count, -1, -1) * count ** (-1 / x.shape[2])
        parts = cls(torch.ones_like(weights[:, :count]), pick_particles(x, seeds), factors)
        for _ in range(_ITERATIONS):
            terms = (parts.shares.log() + parts.log_peaks())[..., None] - parts.distances(x) / 2
            terms = terms.sub_(terms.amax(1, keepdim=True)).clamp_(min=NEGLIGIBLE_LOG)
            parts = _matched(
                x, terms.softmax(1) * weights[:, None], parts.factors @ parts.factors.mT
            )
        single = single.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)[:, None]
        spare = parts.shares.sqrt()
        shares = parts.shares.lerp(spare / spare.sum(1, keepdim=True), _BY_ROOTS)
        joined = (torch.cat(pair, 1) for pair in zip(whole[1:], parts[1:], strict=True))
        return cls(torch.cat([single, (1 - single) * shares], 1), *joined)

    def rows(self, index: Tensor) -> "Pools":
        """Those of some targets."""
        return Pools(*(part[index] for part in self))

    def log_peaks(self) -> Tensor:
        """`[G, K]`."""
        log_volume = self.factors.diagonal(dim1=2, dim2=3).log().sum(2)
        return -log_volume - self.means.shape[2] / 2 * math.log(math.tau)

    def distances(self, x: Tensor) -> Tensor:
        """`[G, K, n]`, squared. Each is a quadratic in x, so all are one matrix product."""
        centre, dim = self.means[:, :1], x.shape[2]
        shifts = torch.cat(
            [torch.ones_like(self.means).diag_embed(), (centre - self.means)[..., None]], 3
        )
        roots = torch.linalg.solve_triangular(self.factors, shifts, upper=False)
        rows, columns = torch.triu_indices(dim + 1, dim + 1, device=x.device)
        forms = (roots.mT @ roots)[..., rows, columns] * (2 - (rows == columns).to(x))
        padded = torch.nn.functional.pad(x - centre, (0, 1), value=1).mT.contiguous()
        return (forms @ (padded[:, rows] * padded[:, columns])).clamp_(min=0)

    def log_parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`[G, n]` each: the single Gaussian's and the mixture's parts of the density."""
        # Once the distances are known, float32 loses nothing that matters and halves the time.
        terms = heavy_tailed(
            self.distances(x).clamp_(max=torch.finfo(torch.float32).max).float(), x.shape[2]
        )
        terms += (self.shares.log() + self.log_peaks()).float()[..., None]
        return terms[:, 0].double(), log_total(terms[:, 1:].transpose(0, 1)).double()

    def log_density(self, points: Points) -> Tensor:
        """`[G, n]`, with the prior."""
        fitted = torch.logaddexp(*self.log_parts(points.x)) + math.log1p(-_PRIOR_SHARE)
        return fitted.logaddexp(points.log_prior + math.log(_PRIOR_SHARE))

    def draw(self, targets: Targets, size: int) -> Tensor:
        """`[G, size, d]`, stratified over the components. `size` is a multiple of `STRATA`."""
        count, drawn = len(self.means), size - round(_PRIOR_SHARE * size)
        cube = scrambled_sobol(count, drawn, targets.dim + 2, self.means.device)
        labels = invert_cumulative(self.shares.cumsum(1), cube[..., 0].contiguous())
        noise = heavy_tailed_noise(cube[..., 1:].flatten(0, 1)).view(count, drawn, 1, -1)
        offsets = (pick_particles(self.factors, labels) * noise).sum(-1)
        x = pick_particles(self.means, labels) + offsets
        return torch.cat([x, targets.from_prior(count, size - drawn)], 1)

    def earned(self, x: Tensor, log_weights: Tensor) -> Tensor:
        """`[G]`: the share that the single Gaussian earns on points that it was not fitted to."""
        x = pick_particles(x, systematic_indices(log_weights, _FITTED_POINTS // 4))
        single, mixture = self.log_parts(x)
        share = self.shares[:, :1]
        ratios = single - mixture - share.logit()
        for _ in range(2 * _ITERATIONS):
            share = (ratios + share.logit(_LEAST_ODDS)).sigmoid().mean(1, keepdim=True)
        return share[:, 0].nan_to_num(0.5)


def _matched(x: Tensor, weights: Tensor, anchors: Tensor) -> Pools:
    """A Gaussian for each row of `weights[G, K, n]`. Its anchor is worth a few points."""
    weights = weights + TINY
    shares, dim = weights.sum(2), x.shape[2]
    weights = weights / shares[..., None]
    support, strength = weights.norm(dim=2).pow(-2)[..., None, None], dim / 2 + 1
    centre = (shares[:, None] @ weights) @ x
    offsets = x - centre
    means = weights @ offsets
    seconds = (weights @ (offsets[..., None] * offsets[:, :, None]).flatten(2)).unflatten(
        2, (dim, dim)
    )
    found = support * (seconds - means[..., None] * means[:, :, None]) + strength * anchors
    found = found * (1 + CAUTION / support) / (support + strength)
    return Pools(shares, means + centre, cholesky(found.flatten(0, 1)).view_as(found))

"""The pool that `evidence` draws from: fitted components with heavy tails, and the prior."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Chi2

from torchmis.bayes.ellipses import CORE, FREEDOM, SHELLS, Ellipses, log_total
from torchmis.bayes.space import Space
from torchmis.ops.counting import invert_cumulative, systematic_indices
from torchmis.ops.logspace import Power, log_power, log_sum_exp
from torchmis.ops.shapes import join
from torchmis.ops.tiles import tile_elements
from torchmis.proposals.components import Components, DensitySum, Terms
from torchmis.proposals.listed import JoinedComponents
from torchmis.proposals.mixture import Mixture

PRIOR_SHARE = 0.04
_OVERALL_SHARE, _KERNEL_SHARE = 0.04, 0.25


class FittedComponents(Components):
    """Heavy-tailed elliptical components, and then the prior if there is one."""

    positive_everywhere, has_rsample, dtype = True, False, torch.float64

    def __init__(self, ellipses: Ellipses | None, space: Space) -> None:
        self.ellipses, self.space = ellipses, space
        self.fitted = 0 if ellipses is None else len(ellipses.means)
        self.size = self.fitted + space.has_prior
        self.event_shape, self.device = torch.Size([space.dim]), space.device
        self.whiteners = None if ellipses is None else ellipses.whiteners()

    def sample(self, labels: Tensor) -> Tensor:
        flat = labels.flatten()
        x = flat.new_empty(len(flat), self.space.dim, dtype=self.dtype)
        own = flat < self.fitted
        if own.any():
            x[own] = self._sample_fitted(flat[own])
        if not own.all():
            x[~own] = self.space.sample(int((~own).sum()))
        return x.view(*labels.shape, -1)

    def table(self, u: Tensor, log_prior: Tensor | None = None) -> Tensor:
        """Every component's log-density at `u[B, d]`, as `[K, B]`."""
        rows, fit = [], self.ellipses
        if fit is not None:
            step = max(256, tile_elements(u.device) // (64 * self.fitted))
            parts = (fit.distances(part, self.whiteners) for part in u.split(step))
            rows.append(join([fit.heavy_tailed(distances) for distances in parts], 1))
        if self.space.has_prior:
            rows.append((self.space.decode(u)[1] if log_prior is None else log_prior)[None])
        return join(rows)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        table = self.table(x.reshape(-1, x.shape[-1])).mT.reshape(*x.shape[:-1], self.size)
        return table.take_along_dim(labels[..., None], -1)[..., 0]

    def density_sum(self, terms: Terms) -> DensitySum:
        def evaluate(x: Tensor, power: Power, anchor: Tensor | None) -> Tensor:
            table = self.table(x.flatten(0, 1)).view(-1, *x.shape[:2]).transpose(0, 1)
            log_q = table.take_along_dim(terms.labels[..., None], 1) + terms.log_scale[..., None]
            return log_sum_exp(log_power(log_q, power) + terms.log_count[..., None], 1)

        return evaluate

    def _sample_fitted(self, labels: Tensor) -> Tensor:
        assert self.ellipses is not None
        means, factors = self.ellipses.means, self.ellipses.factors
        shares, scales = means.new_tensor([(CORE, 1.0), *SHELLS]).mT
        part = invert_cumulative(shares.cumsum(0), torch.rand_like(labels, dtype=self.dtype))
        chi_square = Chi2(means.new_tensor(FREEDOM), validate_args=False).sample(labels.shape)
        radii = torch.where(part > 0, scales[part] * (FREEDOM / chi_square).sqrt(), 1)
        noise = torch.randn_like(means[labels]) * radii[:, None]
        if self.fitted == 1:
            return means + noise @ factors[0].mT
        step = max(1, tile_elements(labels.device) // factors[0].numel())
        pieces = zip(labels.split(step), noise.split(step), strict=True)
        return means[labels] + join([(factors[at] * z[:, None]).sum(2) for at, z in pieces])


class FittedPool:
    """A fit, made safe to sample from. `evenness` is the share spread equally over components."""

    def __init__(
        self, fit: Ellipses | None, space: Space, evenness: float, prior_share: float = PRIOR_SHARE
    ) -> None:
        shares = torch.ones(0, dtype=torch.float64, device=space.device)
        if fit is not None:
            shares = (1 - evenness) * fit.log_mass.exp() + evenness / len(fit.means)
            if len(shares) > 1:  # one component across all the modes covers the gaps between them
                fit = fit.plus(fit.merged())
                shares = torch.cat([shares, shares.new_tensor([_OVERALL_SHARE])])
        if space.has_prior:
            shares = torch.cat([shares, shares.new_tensor([prior_share])])
        self.shares = shares / shares.sum()
        self.components = FittedComponents(fit, space)

    def sample(self, size: int) -> Tensor:
        """Draws in which every component has its share, to within one."""
        return self.components.sample(systematic_indices(self.shares.log(), size))

    def mixture(self, kernels: Components | None = None) -> Mixture:
        """The pool as a proposal, which gives part of its draws to `kernels` if there are any."""
        if kernels is None:
            return Mixture(Categorical(self.shares, validate_args=False), self.components)
        each = self.shares.new_full((kernels.size,), _KERNEL_SHARE / kernels.size)
        labels = Categorical(torch.cat([self.shares, each]), validate_args=False)
        return Mixture(labels, JoinedComponents([self.components, kernels]))

    def log_prob(self, u: Tensor, log_prior: Tensor) -> Tensor:
        """The density of the whole pool at `u[B, d]`, where the prior's is known already."""
        return log_total(self.components.table(u, log_prior) + self.shares.log()[:, None])

"""Gaussian mixtures with a covariance for each component, and heavy tails for drawing."""

import functools
import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.model.model import FEWEST_ROWS
from torchmis.ops.floats import NEGLIGIBLE_LOG, TINY, TINY_ROOT
from torchmis.ops.portable import try_cholesky
from torchmis.ops.shapes import by_pieces, indices_of, join
from torchmis.ops.tiles import tile_elements
from torchmis.priors.space import Space

# As a proposal, a component is a normal core with defensive Student-t parts (Hesterberg 1995) that
# reach past the points that were fitted. Each is (share, scale).
CORE, DEFENSIVE, FREEDOM = 0.84, ((0.13, 1.1), (0.03, 2.5)), 4
POINTS_EACH = 4  # effective ones for a parameter, which then has half the error of one point
_MANY, _FARTHEST = 6, 5e5  # components, and deviations between one and their centre
_LARGE = 100  # dimensions
_TANGENT = 1e-3  # the step, in deviations, over which a change of coordinates counts as linear
_TABLES = 4  # of one size, that share the cache


class Gaussians(NamedTuple):
    """K means and covariances, with the share of the mass that each stands for.

    Along an angle a component reaches half a period each way, across the seam. Draws beyond that
    are lost, so the density has no sum over images.

    Densities and EM also take leading dimensions, on the fields and the points alike, which then
    count separate targets.
    """

    log_mass: Tensor  # [K]
    means: Tensor  # [K, d]
    factors: Tensor  # [K, d, d], lower Cholesky factors
    periods: Tensor | None = None  # [d], 0 for a coordinate that does not wrap

    @classmethod
    def single(cls, mean: Tensor, covariance: Tensor, periods: Tensor | None = None) -> "Gaussians":
        """One Gaussian."""
        return cls(mean.new_zeros(1), mean[None], cholesky(covariance[None]), periods)

    @property
    def size(self) -> int:
        """K."""
        return self.means.shape[-2]

    @property
    def dim(self) -> int:
        """d."""
        return self.means.shape[-1]

    def select(self, index: Tensor) -> "Gaussians":
        """Some of the components, with their masses renormalised."""
        log_mass = self.log_mass[index].log_softmax(0)
        return Gaussians(log_mass, self.means[index], self.factors[index], self.periods)

    def heaviest(self, count: int) -> "Gaussians":
        """At most so many of the components."""
        return self.select(self.log_mass.topk(min(count, self.size)).indices)

    def plus(self, other: "Gaussians") -> "Gaussians":
        """Both sets of components, with their masses renormalised."""
        log_mass = torch.cat([self.log_mass, other.log_mass]).log_softmax(0)
        means, factors = (
            torch.cat([self.means, other.means]),
            torch.cat([self.factors, other.factors]),
        )
        return Gaussians(log_mass, means, factors, self.periods)

    def covariances(self) -> Tensor:
        """`[K, d, d]`."""
        return self.factors @ self.factors.mT

    def converted(self, space: Space, other: Space) -> "Gaussians":
        """The same components in the coordinates of `other`, to first order."""
        assert space.natural is not None
        assert other.natural is not None
        if not self.size or torch.equal(space.natural, other.natural):
            return self
        # Steps along the axes keep a thin, tilted component thin.
        steps = (_TANGENT * self.factors.norm(dim=2)).diag_embed()
        ends = (
            space.convert((self.means[:, None] + way).flatten(0, 1), other)
            for way in (steps, -steps)
        )
        slopes = torch.sub(*ends).view_as(steps).mT / (2 * steps.sum(1, keepdim=True))
        # What is the same in both is kept exactly, even across the seam of an angle.
        same = (space.natural == other.natural)[:, None]
        roots = torch.where(same, self.factors, slopes.nan_to_num(0, 0, 0) @ self.factors)
        return self._replace(means=space.convert(self.means, other), factors=triangular(roots))

    def whiteners(self) -> Tensor:
        """The inverses of the factors."""
        identity = torch.eye(self.dim, dtype=self.means.dtype, device=self.means.device)
        return torch.linalg.solve_triangular(self.factors, identity, upper=False)

    def log_peaks(self) -> Tensor:
        """Each normal's log-density at its mean."""
        log_volume = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -log_volume - self.dim / 2 * math.log(2 * math.pi)

    def offsets(self, x: Tensor) -> Tensor:
        """`[K, d, B]`: the shortest way from each mean to each of `x[B, d]`."""
        offsets = x.mT.contiguous().unsqueeze(-3) - self.means[..., None]
        if self.periods is not None:
            angles = indices_of(self.periods)
            offsets[..., angles, :] = shortest(offsets[..., angles, :], self.periods[angles, None])
        return offsets

    def whitened(self, x: Tensor) -> Tensor:
        """Each component's own points `x[K, B, d]`, in its deviations from its mean."""
        return shortest(x - self.means[:, None], self.periods) @ self.whiteners().mT

    def chunk_size(self, numbers_each: int | None = None) -> int:
        """How many points fit the cache, by default with their offsets from every mean."""
        numbers = self.means.shape[:-2].numel() * (numbers_each or self.size * self.dim)
        return max(FEWEST_ROWS, tile_elements(self.means.device) // (_TABLES * numbers))

    def common_centre(self, whiteners: Tensor) -> Tensor | None:
        """`[1, d]`, from which one matrix product measures all, if that loses few digits."""
        if self.size < max(_MANY, self.dim) or self.periods is not None:
            return None
        centre = self.means.sort(-2).values.narrow(-2, self.size // 2, 1)
        far = (whiteners.abs() @ (self.means - centre).abs()[..., None]).amax() > _FARTHEST
        return None if far else centre

    def distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances `[K, B]` of `x[B, d]`."""
        if self.dim > _LARGE:  # an inverse would cost more than it saves
            whiten = functools.partial(torch.linalg.solve_triangular, self.factors, upper=False)
        elif (centre := self.common_centre(whiteners := self.whiteners())) is None:
            whiten = functools.partial(torch.matmul, whiteners)
        else:
            return self._quadratic_forms(x, whiteners, centre)
        return by_pieces(
            lambda part: whiten(self.offsets(part)).square().sum(-2), self.chunk_size(), x, dim=-2
        )

    def _quadratic_forms(self, x: Tensor, whiteners: Tensor, centre: Tensor) -> Tensor:
        """Each distance is a quadratic in x, so all are linear in the same few terms."""
        roots = torch.cat([whiteners, whiteners @ (centre - self.means)[..., None]], -1)
        rows, columns = torch.triu_indices(self.dim + 1, self.dim + 1, device=x.device)
        forms = (roots.mT @ roots)[..., rows, columns] * (2 - (rows == columns).to(x))

        def measured(part: Tensor) -> Tensor:
            part = part.mT.contiguous()
            return forms @ (part[..., rows, :] * part[..., columns, :])

        padded = torch.nn.functional.pad(x - centre, (0, 1), value=1)
        return by_pieces(measured, self.chunk_size(len(rows)), padded, dim=-2).clamp_(min=0)

    def log_terms(self, x: Tensor) -> Tensor:
        """log(mass · normal density), `[K, B]`."""
        log_peaks = (self.log_mass + self.log_peaks())[..., None]
        return torch.add(log_peaks, self.distances(x), alpha=-0.5)

    def log_prob(self, x: Tensor) -> Tensor:
        """The Gaussian mixture's log-density."""
        return log_total(self.log_terms(x), -2)

    def log_densities(self, x: Tensor) -> Tensor:
        """Each component's log-density with its defensive parts, `[K, B]`."""
        return heavy_tailed(self.distances(x), self.dim) + self.log_peaks()[..., None]

    def draw(self, labels: Tensor, cube: Tensor) -> Tensor:
        """A point of each labelled component with those parts, from uniform `cube[B, d + 1]`."""
        offsets = self.colour(labels, heavy_tailed_noise(cube))
        x = self.means[labels] + offsets
        if self.periods is None:
            return x
        lost = ((offsets.abs() > self.periods / 2) & (self.periods > 0)).any(1, keepdim=True)
        return x.masked_fill(lost, math.nan)

    def colour(self, labels: Tensor, z: Tensor) -> Tensor:
        """Each row of `z[B, d]` times the factor of its labelled component."""
        if self.size == 1:
            return z @ self.factors[0].mT
        step = max(1, tile_elements(z.device) // self.factors[0].numel())
        pieces = zip(labels.split(step), z.split(step), strict=True)
        return join([(self.factors[at] * part[:, None]).sum(2) for at, part in pieces])


def shortest(offsets: Tensor, periods: Tensor | None) -> Tensor:
    """Offsets reduced to within half a period, wherever that is not 0."""
    if periods is None:
        return offsets
    return offsets - periods * (offsets * torch.where(periods > 0, 1 / periods, 0)).round()


def heavy_tailed(distances: Tensor, dim: int) -> Tensor:
    """The log-density of a core with its defensive parts, relative to the normal's peak."""
    constant = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2)
    constant -= dim / 2 * math.log(FREEDOM / 2)
    parts = [math.log(CORE) - distances / 2]
    for share, scale in DEFENSIVE:
        log_top = constant + math.log(share) + (FREEDOM + dim) / 2 * math.log(FREEDOM * scale**2)
        student = (distances + FREEDOM * scale**2).log().mul_(-(FREEDOM + dim) / 2)
        parts.append(student.add_(log_top - dim * math.log(scale)))
    return log_total(torch.stack(parts))


def heavy_tailed_noise(cube: Tensor) -> Tensor:
    """Draws `[B, d]` of a standard core with its defensive parts. The first column picks one."""
    shares, scales = _defensive_on(cube.device)
    student = torch.searchsorted(shares.cumsum(0)[:-1], cube[:, 0].contiguous())
    chi_square = torch.randn(len(cube), FREEDOM, dtype=cube.dtype, device=cube.device).square()
    radii = torch.where(student > 0, scales[student] * chi_square.mean(1).rsqrt(), 1)
    return torch.special.ndtri(cube[:, 1:]) * radii[:, None]


@functools.cache
def _defensive_on(device: torch.device) -> Tensor:
    return torch.tensor([(CORE, 1.0), *DEFENSIVE], dtype=torch.float64, device=device).mT


def log_total(terms: Tensor, dim: int = 0) -> Tensor:
    """`logsumexp`, several times faster where terms would underflow."""
    peak = terms.detach().amax(dim, keepdim=True)
    shares = (terms - peak.nan_to_num(neginf=0)).clamp_(min=NEGLIGIBLE_LOG).exp_()
    return shares.sum(dim).log() + peak.squeeze(dim)


def cholesky(covariances: Tensor) -> Tensor:
    """Cholesky factors, with the least jitter that rounding makes necessary."""
    factors, failed = try_cholesky(covariances)
    for exponent in range(-sys.float_info.dig, 1):
        if not failed.any():
            break
        diagonal = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=TINY)
        jitter = (10.0**exponent * failed.to(diagonal)[..., None] * diagonal).diag_embed()
        covariances = covariances + jitter
        factors, failed = try_cholesky(covariances)
    return factors


def triangular(roots: Tensor) -> Tensor:
    """The Cholesky factors of `roots @ roots.mT`, without squaring their condition."""
    upper = torch.linalg.qr(roots.mT, mode="r").R
    diagonal = upper.diagonal(dim1=-2, dim2=-1)
    lower = upper.mT * torch.where(diagonal < 0, -1, 1).unsqueeze(-2)
    return lower + (diagonal == 0).to(lower).diag_embed() * TINY_ROOT


def is_scant(ess: float, parameters: int) -> bool:
    """Whether a sample is too small for so many parameters to be left to it alone."""
    return ess < POINTS_EACH * parameters


def free_parameters(dim: int) -> int:
    """How many numbers describe one component."""
    return (dim + 1) * (dim + 2) // 2

"""How the latent values are integrated: smoothly for the searches, and without bias for Z."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.latent.annealed import AnnealedGaussian
from torchmis.latent.joint import Frame, Joint
from torchmis.latent.newton import PATIENT, NewtonLimits, Peaks, find_peaks
from torchmis.latent.profiles import Profiles

_REACH = 5.0  # deviations of the shared values, beyond which a trend levels off


class Trend(NamedTuple):
    """Some numbers as linear functions of the shared values, near their posterior."""

    centre: Tensor  # [p]
    whitener: Tensor  # [p, p]
    coefficients: Tensor  # [p + 1, k]

    @classmethod
    def constant(cls, values: Tensor, dim: int) -> "Trend":
        """`values[k]` everywhere."""
        coefficients = torch.nn.functional.pad(values[None], (0, 0, dim, 0))
        return cls(values.new_zeros(dim), values.new_zeros(dim, dim), coefficients)

    def fitted(self, shared: Tensor, values: Tensor) -> "Trend":
        """By least squares on `values[B, k]`."""
        return self._replace(coefficients=self._terms(shared).pinverse() @ values)

    def __call__(self, shared: Tensor) -> Tensor:
        """`[B, k]`."""
        return self._terms(shared) @ self.coefficients

    def _terms(self, shared: Tensor) -> Tensor:
        white = (shared - self.centre) @ self.whitener.mT
        white = white / (1 + (white.square().sum(1, keepdim=True) / _REACH**2) ** 2) ** 0.25
        return torch.nn.functional.pad(white, (0, 1), value=1)


class LatentPlan(NamedTuple):
    """Everything about q(latent | shared). A poor choice in it costs calls, and adds no bias."""

    frame: Frame
    start: Trend  # where Newton's method begins
    limits: NewtonLimits
    proposal: AnnealedGaussian | Profiles = AnnealedGaussian()
    correction: Trend | None = None  # of Laplace's marginal
    variance: float = 0.0  # of the log of one estimate of the marginal
    findings: tuple[Finding, ...] = ()

    @classmethod
    def from_centre(cls, frame: Frame) -> "LatentPlan":
        """Laplace's Gaussian, found from the centre of the prior."""
        return cls(frame, Trend.constant(0 * frame.widths, len(frame.layout.shared)), PATIENT)

    @property
    def is_across(self) -> bool:
        """Whether profiles span the prior, and so need no peak."""
        return isinstance(self.proposal, Profiles) and self.proposal.across

    @property
    def cost(self) -> int:
        """The most calls that one draw takes."""
        frame = self.frame
        iterations = 0 if self.is_across else 1 if frame.linear else self.limits.iterations
        return iterations * frame.cost + self.proposal.cost(frame)

    @property
    def numbers(self) -> int:
        """That are held at once for each value of the shared ones."""
        each = self.frame.layout.num_colours + 1
        if isinstance(self.proposal, Profiles):
            each = max(self.proposal.numbers, each * len(self.proposal.nodes))
        return each * len(self.frame.centre)

    def peaks(self, joint: Joint, shared: Tensor) -> Peaks:
        """Laplace's approximation."""
        return find_peaks(joint, shared, self.start(shared), self.limits)

    def log_mass(self, joint: Joint, shared: Tensor) -> Tensor:
        """A smooth approximation to the marginal log-density."""
        if isinstance(self.proposal, Profiles) and self.is_across:
            found = self.proposal.log_mass(joint, shared, *self._whole_prior(shared))
        else:
            found = self.peaks(joint, shared).log_mass
        return found if self.correction is None else found + self.correction(shared)[:, 0]

    def draw(
        self, joint: Joint, shared: Tensor, peaks: Peaks | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Latent values, the logs of unbiased estimates of the marginal, and the joint density."""
        w, log_weights = self._proposed(joint, shared, peaks)
        log_p = joint.log_p(shared, w)
        return w, log_weights + log_p, log_p

    def _proposed(self, joint: Joint, shared: Tensor, peaks: Peaks | None) -> tuple[Tensor, Tensor]:
        if isinstance(self.proposal, Profiles) and self.is_across:
            return self.proposal.draw(joint, shared, *self._whole_prior(shared))
        peaks = peaks or self.peaks(joint, shared)
        if isinstance(self.proposal, Profiles):
            return self.proposal.draw(joint, shared, peaks.w, 1 / peaks.factor.band[..., 0])
        return self.proposal.draw(joint, shared, peaks)

    def _whole_prior(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        zeros = shared.new_zeros(len(shared), len(self.frame.widths))
        return zeros, zeros + 1

"""The shared values as a small model of their own, for the four steps to solve."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.latent.joint import Joint
from torchmis.latent.plan import LatentPlan
from torchmis.model.model import Model, Points, Traits
from torchmis.ops.floats import BELOW_ONE
from torchmis.ops.shapes import by_pieces, indices_of
from torchmis.priors.codings import Coding
from torchmis.priors.space import Parameter, Space

_SCALE = 0.6  # of a logistic law that is about as wide as a standard normal
_FAR = 6.0  # deviations of the prior, beyond which a failure of the likelihood means 0
_EFFORT = 0.5  # each point takes several calls, and the latent values have had their own search


class _PseudoPrior(Coding):
    """For the shared values' prior, which may have no form of its own. It is divided out again."""

    def __init__(self, centre: Tensor, spread: Tensor) -> None:
        self.centre, self.scale = centre, _SCALE * spread
        self.shape = self.latent_shape = centre.shape

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        away = ((u - self.centre) / self.scale).abs()
        return u, -(away + 2 * (-away).exp().log1p() + self.scale.log()).sum(1)

    def sample(self, like: Tensor) -> Tensor:
        return self.centre + self.scale * torch.rand_like(like).logit(1 - BELOW_ONE)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marginal(Model):
    """Searches and fits get a smooth approximation, and the estimate an unbiased one."""

    whole: Model
    plan: LatentPlan

    @classmethod
    def over(cls, whole: Model, plan: LatentPlan) -> "Marginal":
        """In standard coordinates, with nothing known of its traits."""
        frame, shared = plan.frame, plan.frame.layout.shared
        coding = _PseudoPrior(frame.centre[shared], frame.spread[shared])
        parameter = Parameter("shared", lambda _: coding, coding)
        space = Space([parameter], False, torch.float64, whole.space.device)
        zeros = torch.zeros_like(coding.centre)
        limits = whole.tolerance, _EFFORT * whole.effort, whole.reach
        model = cls(
            space, whole.journal, Traits(zeros + 1, zeros, zeros), *limits, whole=whole, plan=plan
        )
        return model.in_natural(zeros.bool()).above(-math.inf)

    @property
    def width(self) -> int:
        return self.whole.dim

    def evaluate(self, x: Tensor, floor: Tensor | None = None) -> Points:
        def smooth(joint: Joint, shared: Tensor) -> Tensor:
            return self.plan.log_mass(joint, shared)[:, None]

        log_prior, table = self._each(x, floor, 1, smooth, direct=False)
        return Points(x, log_prior, table[:, 0])

    def weigh(self, x: Tensor) -> tuple[Points, Tensor, Tensor]:
        def drawn(joint: Joint, shared: Tensor) -> Tensor:
            w, log_weights, log_p = self.plan.draw(joint, shared)
            columns = torch.stack([log_weights, log_p - joint.log_jacobian], 1)
            return torch.cat([columns, self.plan.frame.points(shared, w)], 1)

        log_prior, table = self._each(x, None, 2 + self.width, drawn, direct=True)
        return Points(x, log_prior, table[:, 0]), table[:, 2:], table[:, 1]

    def restated(self, points: Points) -> Points:
        """The prior is taken where the latent values are at their centre."""
        frame = self.plan.frame

        def log_prior(shared: Tensor) -> Tensor:
            return self.whole.log_prior(
                frame.points(shared, 0 * frame.widths.expand(len(shared), -1))
            )

        stated = by_pieces(log_prior, self.capacity(self.width), points.x)
        log_likelihood = (points.log_density() - stated).nan_to_num(-math.inf, -math.inf, -math.inf)
        return Points(points.x, stated, log_likelihood)

    def own(self, samples: Tensor) -> Tensor:
        return samples[:, self.plan.frame.layout.shared]

    def completed(self, x: Tensor) -> Tensor:
        joint = Joint(self.whole, self.plan.frame)
        parts = x.split(self.capacity(self.plan.numbers))
        return torch.cat([joint.frame.points(at, self.plan.peaks(joint, at).w) for at in parts])

    def __str__(self) -> str:
        layout, space = self.plan.frame.layout, self.whole.space
        ends = layout.shared.new_tensor(space.sizes).cumsum(0)
        owners = torch.searchsorted(ends, layout.shared, right=True).unique().tolist()
        names = ", ".join(str(space.parameters[index].name) for index in owners)
        return (
            f"{len(layout.shared)} shared values (of {names}) and "
            f"{len(layout.latent):,} latent ones, {layout}, drawn from {self.plan.proposal}"
        )

    def _each(
        self,
        x: Tensor,
        floor: Tensor | None,
        width: int,
        work: Callable[[Joint, Tensor], Tensor],
        direct: bool,
    ) -> tuple[Tensor, Tensor]:
        """The log prior, and what `work` gives, with that taken from its first column."""
        frame, log_prior = self.plan.frame, self.log_prior(x)
        wanted = log_prior > (self.floor if floor is None else floor)
        offsets = (x - frame.centre[frame.layout.shared]) / frame.spread[frame.layout.shared]
        far = (offsets.abs() > _FAR).any(1)
        lenient = self.whole.traits._replace(extreme=math.inf)
        table = x.new_full((len(x), width), math.nan)
        for chosen, traits in ((wanted & ~far, self.whole.traits), (wanted & far, lenient)):
            joint = Joint(dataclasses.replace(self.whole, traits=traits), frame, direct)
            for rows in indices_of(chosen).split(self.capacity(self.plan.numbers)):
                table[rows] = work(joint, x[rows]) if len(rows) else table[rows]
        table[:, 0] = (table[:, 0] - log_prior).nan_to_num(-math.inf, -math.inf, -math.inf)
        return log_prior, table

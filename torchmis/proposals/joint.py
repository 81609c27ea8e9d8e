"""Proposals known only through their joint density with the label."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.ops import checks
from torchmis.ops.outputs import call_on_pairs
from torchmis.ops.seeding import forked_rng
from torchmis.proposals.components import Components
from torchmis.proposals.draws import Draws, Pool
from torchmis.proposals.sites import Sites


class JointProposal:
    """A proposal q̄(x, l) that cannot be split into α(l) and q_l(x).

    Args:
        sample: `B -> (x[B, ...], labels[B])`, independent draws from q̄.
        log_prob: `(x[B, ...], labels[B]) -> [B]`, the normalised log q̄, for any label.
        num_labels: K. Labels run from 0 to K − 1.
    """

    def __init__(
        self,
        sample: Callable[[int], tuple[Tensor, Tensor]],
        log_prob: Callable[[Tensor, Tensor], Tensor],
        num_labels: int,
    ) -> None:
        checks.function("sample", sample)
        checks.function("log_prob", log_prob)
        self.sample, self.log_prob = sample, log_prob
        self.num_labels = checks.whole_number("num_labels", num_labels)
        self._pool: Pool | None = None
        self._is_discrete = False  # whether draws in floating point are whole numbers
        self._sites: Sites | None = None

    @property
    def pool(self) -> Pool:
        """The joint density in the form that estimators use."""
        if self._pool is None:
            # Shapes, dtype and device can only be learned from a draw.
            with forked_rng(torch.device("cpu")), torch.no_grad():
                x, _ = self._checked_sample(2)
            self._pool = Pool(
                _JointDensity(self, x), lambda labels: torch.zeros_like(labels, dtype=torch.float64)
            )
        return self._pool

    def draw(self, replicates: int, num_samples: int) -> Draws:
        """N labelled points for each of R replicates."""
        x, labels = self._checked_sample(replicates * num_samples)
        shape = (replicates, num_samples)
        draws = Draws.of(self.pool, labels.reshape(shape), x.unflatten(0, shape))
        own = draws.at(draws.x, draws.slots).log_own.reshape(-1)
        if not own.isfinite().all():
            worst = int(own.isfinite().byte().argmin())
            raise ValueError(
                f"log_prob is {own[worst].item()} at the proposal's own draw "
                f"x={x[worst].tolist()}, label={labels[worst].item()}: the joint density must be "
                "above zero and finite wherever sample draws, so sample and log_prob disagree"
            )
        return draws

    def _checked_sample(self, size: int) -> tuple[Tensor, Tensor]:
        drawn: Any = self.sample(size)
        is_pair = isinstance(drawn, tuple | list) and len(drawn) == 2
        if not (is_pair and all(isinstance(part, Tensor) for part in drawn)):
            raise TypeError(
                f"sample must return two tensors, (x, labels), got {checks.kind_of(drawn)}"
            )
        x, labels = drawn
        if x.shape[:1] != (size,) or labels.shape != (size,):
            raise ValueError(
                f"sample({size}) must return x of shape [{size}, ...] and labels of shape "
                f"[{size}], got {list(x.shape)} and {list(labels.shape)}"
            )
        if x.device != labels.device:
            raise ValueError(f"sample returned x on {x.device} but labels on {labels.device}")
        wrong = (labels < 0) | (labels >= self.num_labels) | (labels != labels.long())
        if wrong.any():
            raise ValueError(
                f"sample returned the label {labels[wrong][0].item()}, out of range: labels must "
                f"be whole numbers from 0 to num_labels - 1 = {self.num_labels - 1}"
            )
        return x, labels.long()


class _JointDensity(Components):
    has_rsample = False

    def __init__(self, joint: JointProposal, example: Tensor) -> None:
        self.joint, self.size, self.sites = joint, joint.num_labels, joint._sites
        self.event_shape, self.device = example.shape[1:], example.device
        self.dtype = example.dtype if example.is_floating_point() else torch.float64
        if joint._is_discrete or not example.is_floating_point():
            self.support = constraints.dependent(is_discrete=True)

    def sample(self, labels: Tensor) -> Tensor:
        raise TypeError("a JointProposal cannot draw x for a given label; that needs a Mixture")

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        return call_on_pairs("log_prob", self.joint.log_prob, x, labels)

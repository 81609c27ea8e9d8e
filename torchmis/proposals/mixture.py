"""A pool of K proposals with a law on their labels."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, constraints

from torchmis.ops.checks import kind_of, whole_number
from torchmis.proposals.batched import LazyComponents, batched_components, placement
from torchmis.proposals.components import Components
from torchmis.proposals.draws import Draws, Pool
from torchmis.proposals.joint import JointProposal
from torchmis.proposals.labels import BetaBinomialLabels, LabelLaw, TabulatedLabels
from torchmis.proposals.listed import listed_components
from torchmis.proposals.smoothing import kernels_around
from torchmis.proposals.support import elementwise

ComponentsLike = Distribution | Sequence[Distribution] | Callable[[Tensor], Distribution]


class Mixture(Distribution):
    """The proposal q(x) = Σ_l α(l) q_l(x). A draw costs O(1), whatever K is.

    Args:
        labels: α, a `Categorical` or `BetaBinomialLabels`.
        components: the q_l. A distribution with `batch_shape == (K,)`, or a list of K
            distributions of any families, or a function from `labels[B]` to a distribution with
            `batch_shape == (B,)`, which builds only what is asked for.
        num_components: K, checked against the other two if given.

    >>> from torch.distributions import Normal
    >>> pool = Mixture(BetaBinomialLabels(10**9, 0.5, 2), lambda l: Normal(l / 1e8 - 5, 1.0))
    >>> x, labels = pool.sample_labelled((3,))
    >>> x.shape, labels.dtype
    (torch.Size([3]), torch.int64)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        labels: Categorical | BetaBinomialLabels,
        components: ComponentsLike | Components,
        num_components: int | None = None,
    ) -> None:
        self.labels, self.components = labels, components
        law = _label_law(labels)
        size = law.num_components
        if num_components is not None and whole_number("num_components", num_components) != size:
            raise ValueError(f"num_components is {num_components}, but labels has K = {size}")
        members = _components(components, law)
        if members.size != size:
            raise ValueError(f"labels has K = {size}, but components has K = {members.size}")
        if members.device != law.device:
            if not (isinstance(law, BetaBinomialLabels) and law.follows_components):
                raise ValueError(
                    f"labels and components must be on one device, "
                    f"got {law.device} and {members.device}"
                )
            law = law.to(members.device)

        self.num_components, self.law = size, law
        self.pool = Pool(members, law.log_prob)
        self.has_rsample = members.has_rsample
        super().__init__(event_shape=members.event_shape, validate_args=False)

    @classmethod
    def from_samples(cls, draws: Any, bandwidth: float | None = None) -> "Mixture":
        """A pool with one Gaussian for each row of `draws[K, d]`, such as MCMC output.

        The components share the covariance of the draws, scaled by `bandwidth` in each direction.
        By default that is 0.8, and above six dimensions the kernels widen while their centres move
        towards the mean.
        """
        kernels = kernels_around(draws, bandwidth)
        logits = kernels.mean.new_zeros(kernels.batch_shape)
        return cls(Categorical(logits=logits, validate_args=False), kernels)

    def __repr__(self) -> str:
        return f"Mixture(K={self.num_components}, event_shape={list(self.event_shape)})"

    @property
    def support(self) -> Any:
        """The components' common support if it has no parameters, else all of their space."""
        inner = elementwise(self.pool.components.support)
        if any(isinstance(value, Tensor) for value in vars(inner).values()):
            inner = (
                constraints.dependent(is_discrete=True) if inner.is_discrete else constraints.real
            )
        if constraints.is_dependent(inner):
            return constraints.dependent(is_discrete=True, event_dim=len(self.event_shape))
        return constraints.independent(inner, len(self.event_shape) - inner.event_dim)

    @torch.no_grad()
    def sample_labelled(self, shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Points, and the labels of the components that they came from."""
        labels = self.law.sample(torch.Size((shape,) if isinstance(shape, int) else shape))
        return self.pool.components.sample(labels), labels

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample_labelled(sample_shape)[0]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws with gradients for the components' parameters, though not for the labels'."""
        if not self.has_rsample:
            raise NotImplementedError("rsample needs components that have an rsample of their own")
        return self.pool.components.sample(self.law.sample(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        """log q(x), at O(K) a point and in bounded memory; `-inf` outside every support."""
        components = self.pool.components
        value = torch.as_tensor(value, device=components.device)
        shape = value.shape[: value.ndim - len(self.event_shape)]
        if shape + self.event_shape != value.shape:
            raise ValueError(
                f"value must end in the event shape {list(self.event_shape)}, "
                f"got shape {list(value.shape)}"
            )
        with torch.autocast(value.device.type, enabled=False):
            row = value.reshape(1, shape.numel(), *self.event_shape)
            total = self.pool.marginal()(row, None, None)
        return total.view(shape).to(torch.promote_types(components.dtype, value.dtype))

    def joint(self) -> JointProposal:
        """The same proposal, showing nothing but its joint density."""

        def log_prob(x: Tensor, labels: Tensor) -> Tensor:
            log_q = self.pool.components.log_prob(x, labels)
            return log_q + self.law.log_prob(labels).to(log_q.dtype)

        joint = JointProposal(self.sample_labelled, log_prob, self.num_components)
        joint._is_discrete = self.pool.components.support.is_discrete
        joint._sites = self.pool.components.sites
        return joint

    def draw(self, replicates: int, num_samples: int) -> Draws:
        """N labelled points for each of R replicates."""
        return Draws.of(self.pool, self.law.sample(torch.Size((replicates, num_samples))))


def _label_law(labels: Any) -> LabelLaw:
    if isinstance(labels, LabelLaw):
        return labels
    if not isinstance(labels, Categorical):
        raise TypeError(
            f"labels must be a Categorical or BetaBinomialLabels, got {kind_of(labels)}"
        )
    if labels.param_shape[-1] == 0:
        raise ValueError("labels is empty: a pool needs at least one label and its component")
    return TabulatedLabels(labels)


def _components(components: Any, law: LabelLaw) -> Components:
    if isinstance(components, Components):
        return components
    if isinstance(components, Distribution):
        shape = components.batch_shape
        if not shape and law.num_components == 1:
            return listed_components([components])
        if len(shape) != 1:
            raise ValueError(
                f"components must have batch_shape [{law.num_components}] to match labels, got "
                f"{list(shape)}; wrap vector components in Independent(..., 1)"
            )
        placement(components, "components")
        return batched_components(components)
    if isinstance(components, list | tuple):
        if not components:
            raise ValueError("components is empty: a pool needs at least one")
        return listed_components(components)
    if callable(components):
        return LazyComponents(components, law.num_components, law.device)
    raise TypeError(
        "components must be a batched Distribution, a list of them or a function of the labels, "
        f"got {kind_of(components)}"
    )

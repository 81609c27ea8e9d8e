"""Components given as one batched distribution, or built on demand by a function."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmis.ops import checks
from torchmis.ops.checks import kind_of
from torchmis.ops.seeding import forked_rng
from torchmis.proposals.components import Components, DensitySum, Terms
from torchmis.proposals.discrete import with_sites
from torchmis.proposals.gaussian import as_gaussian
from torchmis.proposals.parameters import take, tensors_of, unvalidated
from torchmis.proposals.support import draw, fills_space, log_density, support_of


def batched_components(distribution: Distribution) -> Components:
    """Components from a distribution with `batch_shape == (K,)`, tuned where that is possible."""
    return as_gaussian(distribution) or with_sites(BatchedComponents(distribution), distribution)


def placement(distribution: Distribution, name: str) -> tuple[torch.dtype, torch.device]:
    """The dtype and the device that a distribution's densities are computed in."""
    tensors = [tensor for tensor, _ in tensors_of(distribution)]
    # torch lets a scalar on the CPU act on any device, as in an AffineTransform.
    if any(not tensor.is_cpu for tensor in tensors):
        tensors = [tensor for tensor in tensors if tensor.ndim or not tensor.is_cpu]
    devices = {tensor.device for tensor in tensors}
    if len(devices) > 1:
        raise ValueError(f"{name} must be on one device, got {sorted(map(str, devices))}")
    for device in devices:
        checks.has_float64(name, device)
    if not tensors:
        with forked_rng(torch.device("cpu")):
            tensors = [distribution.sample()]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    widest = max(dtypes, key=lambda dtype: dtype.itemsize, default=torch.get_default_dtype())
    return widest, tensors[0].device


class SingleComponent(Components):
    """One distribution of any kind, which never needs indexing."""

    size = 1

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = unvalidated(distribution)
        self.event_shape = distribution.event_shape
        self.dtype, self.device = placement(distribution, "components")
        self.support, self.has_rsample = support_of(distribution), distribution.has_rsample
        self.positive_everywhere = fills_space(distribution)

    def sample(self, labels: Tensor) -> Tensor:
        return draw(self.distribution, (labels.numel(),)).reshape(labels.shape + self.event_shape)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        shape = x.shape[: labels.ndim]
        values = log_density(self.distribution, x.reshape(shape.numel(), *self.event_shape))
        return values.reshape(shape).expand(torch.broadcast_shapes(shape, labels.shape))


class BatchedComponents(SingleComponent):
    """The members of a batch, of any family."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution)
        self.size = distribution.batch_shape[0]
        self.numbers_per_label = sum(
            tensor.shape[1:].numel() for tensor, rank in tensors_of(distribution) if rank
        )
        if not type(distribution).__module__.startswith("torch.distributions"):
            self._check_indexing()

    def sample(self, labels: Tensor) -> Tensor:
        x = draw(take(self.distribution, labels.reshape(-1)))
        return x.reshape(labels.shape + self.event_shape)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        return log_density(take(self.distribution, labels), x)

    @torch.no_grad()
    def _check_indexing(self) -> None:
        """A user's own class may hide parameters where `take` cannot find them."""
        labels = torch.tensor([self.size - 1, 0], device=self.device).repeat(self.size + 1)[:5]
        failure = None
        with forked_rng(self.device):
            x = self.distribution.sample()[:1]
            expected = log_density(self.distribution, x)[labels]
            try:
                if torch.allclose(self.log_prob(x, labels), expected, rtol=1e-4, atol=1e-4):
                    return
            except (RuntimeError, IndexError) as error:
                failure = error
        raise TypeError(
            f"components of class {type(self.distribution).__name__} cannot be indexed by label; "
            "pass them as a list, or as a function from labels to a distribution"
        ) from failure


class LazyComponents(Components):
    """A pool that exists only as a function from labels to distributions."""

    def __init__(
        self, build: Callable[[Tensor], Distribution], size: int, device: torch.device
    ) -> None:
        self.build, self.size = build, size
        example, _ = self.restrict(torch.tensor([0, size // 2, size - 1], device=device))
        self.event_shape, self.support = example.event_shape, example.support
        self.dtype, self.device = example.dtype, example.device
        self.has_rsample, self.sites = example.has_rsample, example.sites
        self.positive_everywhere = example.positive_everywhere
        self.numbers_per_label = example.numbers_per_label + example.event_shape.numel()

    def restrict(self, labels: Tensor) -> tuple[Components, Tensor]:
        count = labels.numel()
        built = self.build(labels.reshape(-1))
        if not isinstance(built, Distribution):
            raise TypeError(f"components must return a torch Distribution, got {kind_of(built)}")
        if built.batch_shape != (count,):
            raise ValueError(
                f"components must return batch_shape [{count}] for {count} labels, got "
                f"{list(built.batch_shape)}; wrap vector components in Independent(..., 1)"
            )
        return batched_components(built), torch.arange(count, device=labels.device).view_as(labels)

    def sample(self, labels: Tensor) -> Tensor:
        built, keys = self.restrict(labels)
        return built.sample(keys)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        built, keys = self.restrict(labels)
        return built.log_prob(x, keys)

    def density_sum(self, terms: Terms) -> DensitySum:
        built, keys = self.restrict(terms.labels)
        return built.density_sum(terms._replace(labels=keys))

    def reciprocal_sum(self, x: Tensor, log_coefficients: Tensor, labels: Tensor) -> Tensor:
        built, keys = self.restrict(labels)
        return built.reciprocal_sum(x, log_coefficients, keys)

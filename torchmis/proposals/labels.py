"""Laws α of the labels, in float64."""

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Beta, Categorical, Distribution, constraints

from torchmis.ops.checks import fraction, has_float64, positive_number, whole_number
from torchmis.ops.counting import invert_cumulative
from torchmis.ops.logspace import safe_log

# Beyond this, rounding in log K! upsets both `torch.binomial` and the probabilities.
_MAX_LABELS = 10**13
MAX_TABULATED = 2**26  # labels that are not drawn at random need a table of all K probabilities


class LabelLaw(Distribution):
    """A distribution on 0, …, K − 1."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, num_components: int, device: torch.device) -> None:
        super().__init__(validate_args=False)
        self.num_components, self.device = num_components, device

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.num_components - 1)

    @cached_property
    def probabilities(self) -> Tensor:
        """All K probabilities. Only fixed and stratified counts need them."""
        labels = torch.arange(self.num_components, device=self.device)
        return self.log_prob(labels).detach().exp()

    @cached_property
    def cumulative(self) -> Tensor:
        """Running totals of the probabilities."""
        return self.probabilities.cumsum(0)


class TabulatedLabels(LabelLaw):
    """A `Categorical` without its limit of 2²⁴ labels, and in which a weight of 0 stays 0."""

    def __init__(self, categorical: Categorical) -> None:
        if categorical.batch_shape:
            raise ValueError(
                "labels must be one Categorical over K components, "
                f"got batch_shape {list(categorical.batch_shape)}"
            )
        # torch derives the other form on demand, and with clamping; the given one is stored first.
        given = next(name for name in vars(categorical) if name in ("probs", "logits"))
        has_float64("labels", getattr(categorical, given).device)
        table = getattr(categorical, given).double()
        super().__init__(len(table), table.device)
        self._log_alpha = (safe_log(table) if given == "probs" else table).log_softmax(0)

    @cached_property
    def _uniform(self) -> bool:
        # A CPU is slow to search a long table. A GPU is not, and would have to wait for this.
        return self.device.type == "cpu" and bool((self._log_alpha == self._log_alpha[0]).all())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        if self._uniform:
            return torch.randint(self.num_components, shape, device=self.device)
        quantiles = torch.rand(shape.numel(), dtype=torch.float64, device=self.device)
        return invert_cumulative(self.cumulative, quantiles).view(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        # `take` has no deterministic gradient on CUDA.
        return self._log_alpha.index_select(0, value.flatten()).view(value.shape)


class BetaBinomialLabels(LabelLaw):
    """Labels l ~ BetaBinomial(K − 1, s·m, s·(1 − m)), held without any array of length K.

    Args:
        num_components: K, at most 10¹³. Log-probabilities are good to about K·10⁻¹⁴.
        mean: m, between 0 and 1: where in the pool the labels centre. A tensor sets the device.
        concentration: s. With m = 0.5, s = 2 is uniform; `inf` gives Binomial(K − 1, m).

    >>> round(BetaBinomialLabels(10**9, 0.5, 2).log_prob(torch.tensor(7)).exp().item() * 1e9, 3)
    1.0
    """

    def __init__(self, num_components: int, mean: float | Tensor, concentration: float) -> None:
        size = whole_number("num_components", num_components)
        if size > _MAX_LABELS:
            raise ValueError(f"num_components must be at most 10**13, got {size}")
        is_tensor = isinstance(mean, Tensor)
        if fraction("mean", mean.item() if isinstance(mean, Tensor) else mean) in (0, 1):
            raise ValueError(f"mean must lie strictly between 0 and 1, got {mean!r}")
        if concentration != math.inf:
            positive_number("concentration", concentration)
        self.centre = torch.as_tensor(mean, dtype=torch.float64, device=_device_of(mean)).squeeze()
        self.concentration, self.follows_components = float(concentration), not is_tensor
        super().__init__(size, self.centre.device)

    def __repr__(self) -> str:
        arguments = f"{self.num_components}, {self.centre.item()}, {self.concentration}"
        return f"BetaBinomialLabels({arguments})"

    def to(self, device: torch.device) -> "BetaBinomialLabels":
        """The same law, drawing its labels on `device`."""
        return BetaBinomialLabels(self.num_components, self.centre.to(device), self.concentration)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        success = self.centre.expand(sample_shape)
        if self.concentration < math.inf:
            success = Beta(*self._shapes(), validate_args=False).sample(sample_shape)
        return torch.binomial(torch.full_like(success, self.num_components - 1), success).long()

    def log_prob(self, value: Tensor) -> Tensor:
        below = value.double()
        above = self.num_components - 1 - below
        log_ways = math.lgamma(self.num_components) - (below + 1).lgamma() - (above + 1).lgamma()
        if self.concentration == math.inf:
            values = log_ways + below * self.centre.log() + above * (-self.centre).log1p()
        else:
            a, b = self._shapes()
            values = log_ways + _log_beta(below + a, above + b) - _log_beta(a, b)
        return values.masked_fill((below < 0) | (above < 0), -math.inf)

    def _shapes(self) -> tuple[Tensor, Tensor]:
        return self.concentration * self.centre, self.concentration * (1 - self.centre)


def _device_of(value: float | Tensor) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()

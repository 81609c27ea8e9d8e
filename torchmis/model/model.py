"""The posterior as the method sees it: prior draws, and densities and gradients at points."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchmis.model.journal import Journal
from torchmis.ops.floats import TINY
from torchmis.ops.gradients import finite_or_zero, gradient, has_gradient
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import Batch, indices_of, join, rows_of
from torchmis.priors.space import Space
from torchmis.running.account import Account
from torchmis.settings import FEWEST_POINTS

FLOOR_RANGES, FLOOR_MARGIN = 4, 30  # ranges of the log prior, and a log-factor beyond them
_ROUNDINGS = 4  # that add up in a difference
FEWEST_ROWS = 16  # of a chunk, however small the budget
_QUARTILES = 1.35  # the deviations between those of a normal
_CHUNK_NUMBERS = 2**18  # a likelihood of many parameters has yet more data, and large temporaries
_EMULATED_DIMENSIONS = 32  # beyond which a small network learns no more than a quadratic does
_BYTES_EACH = 8 * 16  # a float64 with its temporaries


class Points(NamedTuple):
    """Evaluated points."""

    x: Tensor  # [B, d]
    log_prior: Tensor  # [B]
    log_likelihood: Tensor  # [B]

    def log_density(self, beta: float = 1.0) -> Tensor:
        """log(prior × likelihood^β), for β above 0."""
        return self.log_prior + beta * self.log_likelihood


class Traits(NamedTuple):
    """What is known of a model before any search. A wrong guess costs only efficiency."""

    spread: Tensor  # [d], the prior's typical deviation
    starts: Tensor  # [d], where the range of each angle starts
    periods: Tensor  # [d], and its length; 0 for a coordinate that does not wrap
    typical: float = 0.0  # the median log prior of the prior's draws
    extreme: float = -math.inf  # a log prior far below all of theirs
    differentiable: bool = False
    noisy: bool = False
    rare: float = -math.inf  # the lowest log prior of its draws


class Query(NamedTuple):
    """What to work out at some points, in a form that can be sent to another process."""

    natural: Tensor | None
    extreme: float
    rare: float
    floor: float
    floors: Tensor | None = None  # [B], which replace `floor`
    beta: float | None = None  # of the likelihood in the gradient, if that is wanted
    tests_gradient: bool = False  # the answer is then whether autograd works

    def of_rows(self, rows: slice) -> "Query":
        """For some of the points."""
        return self if self.floors is None else self._replace(floors=self.floors[rows])


@dataclasses.dataclass(frozen=True)
class Model:
    """A space with its likelihood, and what the user asked of the run.

    Attributes:
        floor: the log prior below which the likelihood is not asked. Heavy tails reach values that
            no user expects, at which solvers hang and sums cancel to nonsense.
        noise_level: the deviation of the noise in the log-likelihood, as a solver leaves it.
        beta: the inverse temperature at which components are being fitted.
        reach: how far to look beyond the prior, as a factor. A pseudo-prior is wide already.
        swept: draws of the prior that are spent on looking for a mode with a tiny basin.
        forgives: whether an exception counts as zero density, as in a search. Otherwise it does
            only in the prior's tails.
    """

    space: Space
    journal: Journal
    traits: Traits
    tolerance: float = 0.01
    effort: float = 1.0
    reach: float = 1.0
    floor: float = -math.inf
    noise_level: float = 0.0
    beta: float = 1.0
    swept: int = 0
    forgives: bool = False

    @classmethod
    def of(
        cls,
        space: Space,
        journal: Journal,
        tolerance: float = 0.01,
        effort: float = 1.0,
        reach: float = 1.0,
    ) -> "Model":
        """A model in standard coordinates, of which nothing is known yet."""
        zeros = torch.zeros(space.dim, dtype=torch.float64, device=space.device)
        model = cls(space, journal, Traits(zeros + 1, zeros, zeros), tolerance, effort, reach)
        journal.answer = model.answer
        return model.in_natural(zeros.bool()).above(-math.inf)

    @property
    def account(self) -> Account:
        """The run's."""
        return self.journal.run.account

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.space.dim

    @property
    def width(self) -> int:
        """The number of coordinates of a sample, which may hold more than a point does."""
        return self.dim

    @property
    def is_whole(self) -> bool:
        """Whether it has all the parameters, as a hierarchy's marginal does not."""
        return self.width == self.dim

    @property
    def can_emulate(self) -> bool:
        """Whether an emulator of the likelihood might save calls."""
        return self.is_whole and self.dim <= _EMULATED_DIMENSIONS and not self.traits.differentiable

    @property
    def emulates(self) -> bool:
        """And whether the user has asked for that."""
        box = self.journal.run.function.box
        return box is not None and box.costly and self.can_emulate

    @property
    def natural(self) -> Tensor:
        """`[d]`: which coordinates are natural."""
        assert self.space.natural is not None
        return self.space.natural

    @property
    def resolution(self) -> float:
        """The relative precision of the likelihood."""
        return max(self.account.usage.epsilon, torch.finfo(self.space.dtype).eps)

    @functools.cached_property
    def periods(self) -> Tensor | None:
        """`[d]`, or `None` if nothing wraps."""
        return self.traits.periods if self.traits.periods.any() else None

    def rounding(self, log_p: Tensor) -> Tensor:
        """What rounding may add to a difference of log-densities like these."""
        return _ROUNDINGS * self.resolution * log_p.abs()

    def in_natural(self, natural: Tensor) -> Self:
        """The same model with these coordinates natural, and its prior measured in them."""
        space = self.space.with_natural(natural)
        if not space.has_prior:
            return dataclasses.replace(self, space=space, floor=self.traits.extreme)
        with seeded(0, space.device):
            traits = self.traits._replace(**measure_prior(space))
        return dataclasses.replace(self, space=space, traits=traits, floor=traits.extreme)

    @functools.cached_property
    def bounded(self) -> Tensor:
        """`[d]`: the boxes that are in standard form."""
        return self.space.mask(lambda of: of.example.natural == "box") & ~self.natural

    def flattened(self) -> "Model":
        """The same model with every box natural too."""
        return self.in_natural(self.natural | self.bounded) if self.bounded.any() else self

    def unbent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` with its rank in each box in place of its standard form, and the derivatives."""
        ranks = torch.special.erfc(-x / math.sqrt(2)) / 2
        density = (-x.square() / 2).exp() / math.sqrt(math.tau)
        return ranks.where(self.bounded, x), density.where(self.bounded, 1)

    def above(self, floor: float) -> Self:
        """The same model with this floor."""
        return dataclasses.replace(self, floor=floor)

    def capacity(self, numbers_each: int) -> int:
        """How many items of this size a step may hold, leaving space for its temporaries."""
        return max(1, self.journal.run.budget.num_bytes // (_BYTES_EACH * numbers_each))

    def sample_size(self, wanted: int, numbers_each: int) -> int:
        """As many of the `wanted` points as may be kept. They have fewer temporaries."""
        return max(FEWEST_POINTS, min(wanted, 2 * self.capacity(numbers_each)))

    def wrap(self, x: Tensor) -> Tensor:
        """`x` with its angles brought back into their ranges."""
        if self.periods is None:
            return x
        starts, periods = self.traits.starts, self.traits.periods
        return torch.where(periods > 0, starts + (x - starts) % periods, x)

    def query(self, **options: Any) -> Query:
        """In this model's coordinates."""
        rare = math.inf if self.forgives else self.traits.rare
        return Query(self.space.natural, self.traits.extreme, rare, self.floor, **options)

    def evaluate(self, x: Tensor, floor: Tensor | None = None) -> Points:
        """The densities at `x[B, d]`. `floor[B]` replaces the model's own."""
        table = self.journal.evaluate(x, self.query(floors=floor))
        return Points(x, table[:, 0], table[:, 1])

    def evaluate_with_gradient(
        self, x: Tensor, beta: float = 1.0, floor: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        """The same, with the gradient of `log_density(beta)`, if the model is differentiable."""
        table = self.journal.evaluate(x, self.query(floors=floor, beta=beta))
        return Points(x, table[:, 0], table[:, 1]), table[:, 2:]

    def log_prior(self, x: Tensor) -> Tensor:
        """The log prior alone, which costs no calls."""
        return join([self.space.decode(part)[1] for part in x.split(self._chunk_size)])

    def target(self, x: Tensor) -> Tensor:
        """`x[R, N, d] -> [R, N]`, for estimators, which keep their own account of calls."""
        log_prior, log_likelihood = self.parts(x.flatten(0, 1))
        return (log_prior + log_likelihood).view(x.shape[:2])

    def weigh(self, x: Tensor) -> tuple[Points, Tensor, Tensor]:
        """For estimators: unbiased densities, their samples `[B, width]`, and the target there."""
        return (points := Points(x, *self.parts(x))), x, points.log_density()

    def restated(self, points: Points) -> Points:
        """The same densities, split into the prior and the likelihood that the user stated."""
        return points

    def own(self, samples: Tensor) -> Tensor:
        """The points of these samples."""
        return samples

    def completed(self, x: Tensor) -> Tensor:
        """The most likely sample at each point."""
        return x

    def parts(self, x: Tensor, floor: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log prior and the log-likelihood, outside the journal."""
        values, log_prior = self.space.decode(x)
        function = self.journal.run.function
        wanted = log_prior > (self.floor if floor is None else floor)
        ordinary = wanted & (log_prior > self.traits.extreme)

        def usual(at: Batch) -> Tensor:
            return function.forgivingly(at, lambda: log_prior[ordinary] < self.traits.rare)

        if ordinary.all():
            return log_prior, usual(values)
        log_likelihood = torch.full_like(log_prior, -math.inf)
        for chosen, call in ((ordinary, usual), (wanted & ~ordinary, function.leniently)):
            if len(rows := indices_of(chosen)):
                log_likelihood = log_likelihood.index_put((rows,), call(rows_of(values, rows)))
        return log_prior, log_likelihood

    @property
    def _chunk_size(self) -> int:
        most = min(self.journal.run.function.chunk_size, self.capacity(self.dim))
        in_cache = _CHUNK_NUMBERS // self.dim if self.space.device.type == "cpu" else most
        return max(FEWEST_ROWS, min(most, in_cache))

    def answer(self, x: Tensor, query: Query) -> Tensor:
        """A row for each point, outside the journal: log prior, log-likelihood, any gradient."""
        traits = self.traits._replace(extreme=query.extreme, rare=query.rare)
        space = self.space.with_natural(query.natural)
        model = dataclasses.replace(self, space=space, traits=traits, floor=query.floor)
        if query.tests_gradient:
            works = len(x) > 0 and has_gradient(lambda at: model.parts(at)[1], x)
            return x.new_full((len(x), 1), works)
        return model._table(x, query.floors, query.beta)

    def _table(self, x: Tensor, floor: Tensor | None, beta: float | None) -> Tensor:
        pieces = [x.new_empty(0, 2 if beta is None else 2 + self.dim)]
        for start in range(0, len(x), self._chunk_size):
            chunk = slice(start, start + self._chunk_size)
            with torch.set_grad_enabled(beta is not None):
                part = x[chunk].detach().requires_grad_(beta is not None)
                parts = self.parts(part, None if floor is None else floor[chunk])
                columns = [torch.stack(parts, 1).detach()]
                if beta is not None:
                    columns.append(gradient(finite_or_zero(parts[0] + beta * parts[1]), part))
            pieces.append(torch.cat(columns, 1))
        return torch.cat(pieces)


def floor_below(log_prior: Tensor) -> float:
    """A log prior far beneath those of these points."""
    lowest, highest = torch.stack(log_prior.aminmax()).tolist()
    return lowest - FLOOR_RANGES * (highest - lowest) - FLOOR_MARGIN


def measure_prior(space: Space) -> dict[str, Any]:
    """The fields of `Traits` that follow from the prior's draws."""
    x = space.sample(FEWEST_POINTS)
    log_prior = space.decode(x)[1]
    x, log_prior = x[log_prior.isfinite()].sort(0).values, log_prior[log_prior.isfinite()]
    # Quartiles, because a prior may have no variance.
    spread = (x[3 * len(x) // 4] - x[len(x) // 4]).clamp(min=TINY) / _QUARTILES
    ranked = log_prior.sort().values
    typical, rare = float(ranked[len(x) // 2]), float(ranked[0])
    return {"spread": spread, "typical": typical, "extreme": floor_below(log_prior), "rare": rare}

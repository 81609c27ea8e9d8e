"""A user's `Transition` as the annealer takes it, with its cost measured and its shapes checked."""

import copy
from typing import Any

from torch import Tensor
from torch.compiler import is_compiling

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.discrete import DiscreteGibbs
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import MALA, Move, RandomWalk, Step
from torchmis.annealing.path import Path
from torchmis.annealing.transition import Density, Transition
from torchmis.estimators.base import Task
from torchmis.estimators.importance import ImportanceSampling
from torchmis.ops.checks import kind_of
from torchmis.ops.compiling import Compiler, is_wanted
from torchmis.ops.gradients import has_gradient
from torchmis.ops.shapes import flatten_from

_TRIED_POINTS = 7  # few dimensions have this length, so a transposed answer shows


class Custom(Move):
    """It keeps the annealer's attributes apart from any that the user's class has."""

    is_ours = False
    tuned = False

    def __init__(self, transition: Transition) -> None:
        super().__init__(steps=1)
        self.transition, self.name = transition, type(transition).__name__
        self.needs_gradient = any(
            part.needs_gradient for part in transition.modules() if isinstance(part, Move)
        )
        self._wants_gradient, self._visits = False, 0

    def for_task(self, task: Task, may_probe: bool = True) -> Move:
        """One step shows its calls, whether it has a weight, and whether it takes gradients."""
        draws, sizes = task.proposal.draw(1, _TRIED_POINTS), list[int]()

        def counted(x: Tensor) -> Tensor:
            sizes.append(x.shape[1])
            return task.target(x)

        tried, beta = copy.copy(self), draws.counts.new_full((), 0.5)
        path = Path(counted, draws, ImportanceSampling(), "geometric", tried.needs_gradient)
        metric = Metric(1.0, draws.components.support)
        with Compiler(False).active():
            moved = tried.run(ParticleDensity(path, beta), path.start(beta), metric, 1)
        # A graph evaluates the same points again.
        tried.calls = tried._visits if is_wanted() else max(1, len(sizes) - 1)
        tried.is_weighted = moved.log_increments is not None
        if tried._wants_gradient and not tried.needs_gradient:
            tried.needs_gradient = True
            return tried.for_task(task)
        return tried

    def stand_in(self, task: Task) -> Move:
        return usual_move(task, MALA(1)).for_task(task)

    def on_turn(self, turn: int) -> Step:
        return self.forward

    def forward(self, x: Tensor, density: Density) -> Any:  # type: ignore[override]
        start, so_far = density.start.x, density.acceptance
        found = self.transition(x, density)
        new, *ratio = found if isinstance(found, tuple) and len(found) == 2 else (found,)
        density.require_points(new, f"{self.name}.forward must return")
        if ratio and (not isinstance(ratio[0], Tensor) or ratio[0].shape != x.shape[:1]):
            got = f"shape {list(ratio[0].shape)}" if hasattr(ratio[0], "shape") else kind_of(*ratio)
            raise ValueError(f"{self.name}.forward must return a log_ratio[{len(x)}], got {got}")
        has_moved = 1 if ratio else flatten_from(new.reshape(start.shape) != start, 2).any(2)
        density.count_acceptance(so_far + has_moved)
        if not is_compiling():
            self._wants_gradient, self._visits = density.wants_gradient, density.visits + 1
        return found


def as_move(transition: Transition) -> Move:
    """With what the annealer needs to know of it."""
    return transition if isinstance(transition, Move) else Custom(transition)


def usual_move(task: Task, with_gradients: Move) -> Move:
    """One step of the built-in move that suits the task."""
    components = task.proposal.pool.components
    if components.sites is not None:
        return DiscreteGibbs(1)
    x = task.proposal.draw(1, 2).x
    task.target(x)  # an ordinary failure should not be taken for a lack of gradients
    is_smooth = not components.support.is_discrete and has_gradient(task.target, x)
    return with_gradients if is_smooth else RandomWalk(1)

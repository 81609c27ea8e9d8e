"""What a pilot has learnt about the posterior, and the loop that checkpoints it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.bayes.ellipses import Ellipses
from torchmis.bayes.window import Stage
from torchmis.results.tally import Usage
from torchmis.running.run import Run


@dataclasses.dataclass
class Survey:
    """The state of a pilot between two of its stages."""

    fit: Ellipses | None = None
    beta: float = 0.0  # the power of the likelihood that `fit` describes
    floor: float = -math.inf  # see `Posterior`
    variance: float = math.inf  # of one normalised weight, in the latest test of a pool
    spread: float = 0.0  # of the bulk of the log-weights in that test
    heavy_tailed: bool = False
    scout: Ellipses | None = None  # a fit to the posterior raised to `scout_power`
    scout_power: float = 1.0
    scout_stages: int = 0
    unexplored: bool = False  # whether the scout gave up with mass still ahead
    size: int = 0  # of the next stage
    stalls: int = 0
    index: int = 0
    done: bool = False
    out_of_calls: bool = False
    usage: Usage = dataclasses.field(default_factory=Usage)
    window: list[Stage] = dataclasses.field(default_factory=list)  # for importance sampling
    particles: Tensor | None = None  # for Markov moves
    step_size: float = 0.0

    def to_state(self) -> dict[str, Any]:
        """Plain containers and tensors, for a checkpoint."""
        window = [(stage.fit and tuple(stage.fit), *stage[1:]) for stage in self.window]
        plain = {"fit": self.fit and tuple(self.fit), "usage": tuple(self.usage), "window": window}
        return vars(self) | plain | {"scout": self.scout and tuple(self.scout)}

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Survey":
        """The inverse of `to_state`."""

        def fit_of(parts: Any) -> Ellipses | None:
            return parts and Ellipses(*(part.to(device) for part in parts))

        survey = cls(**state)
        survey.fit, survey.usage = fit_of(state["fit"]), Usage(*state["usage"])
        survey.scout = fit_of(state["scout"])
        survey.window = [
            Stage(fit_of(fit), share, *(part.to(device) for part in rest))
            for fit, share, *rest in state["window"]
        ]
        survey.particles = None if survey.particles is None else survey.particles.to(device)
        return survey


def run_stages(run: Run, name: str, start: Survey, advance: Callable[[Survey], None]) -> Survey:
    """Call `advance` on a copy of the survey until it is done, resuming from any checkpoint."""
    stored = run.checkpoint.restore(name)
    survey = start if stored is None else Survey.from_state(stored, run.budget.device)
    run.progress.start(name, "calls", done=survey.usage.calls)
    while not survey.done:
        calls = survey.usage.calls
        survey = dataclasses.replace(survey, index=survey.index + 1)
        with run.stream(name, survey.index):
            advance(survey)
        if survey.done:
            survey.window = []
        run.checkpoint.record(name, survey.to_state)
        run.progress.advance(survey.usage.calls - calls, f"β = {survey.beta:.2g}")
    return survey

"""An exploration that the user's own sampler has done."""

import contextlib
import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.model.model import Model, Traits, floor_below
from torchmis.model.probe import probe
from torchmis.ops.shapes import select
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import Exploration, PilotSample
from torchmis.settings import FEWEST_POINTS

_EVALUATED = 16  # draws, among which the probe needs a few of density above 0


def begin_at(model: Model, x: Tensor, kernels: Any) -> tuple[Traits, Exploration]:
    """From draws `x[S, d]`, and a normal around each, which keep the rarest of them in the pool."""
    log_jacobian = model.log_prior(x)
    traits = model.traits._replace(
        spread=x.std(0), typical=float(log_jacobian.mean()), extreme=floor_below(log_jacobian)
    )
    chosen = torch.randperm(len(x), device=x.device)[
        : min(FEWEST_POINTS, model.capacity(model.dim**2))
    ]
    with contextlib.suppress(LimitReachedError):
        points = model.evaluate(x[chosen[:_EVALUATED]])
        if (alive := points.log_density().isfinite()).any():
            measured = dataclasses.replace(model, traits=traits)
            traits = probe(measured, select(points, alive))

    log_mass = torch.zeros_like(log_jacobian[chosen]).log_softmax(0)
    guess = Gaussians(log_mass, kernels.mean[chosen], kernels.scale_tril[chosen])
    # The target is not evaluated at the draws. To the fit they are all equally high.
    sample = Sample.of(x, -log_jacobian).thinned(model.sample_size(len(x), model.dim))
    pilots = (PilotSample("the given draws", sample),)
    return traits, Exploration.blank(model)._replace(pilots=pilots, guesses=(guess,))

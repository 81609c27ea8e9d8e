"""An exploration that the user's own sampler has done."""

import contextlib
import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.model.model import Model, Points, Traits, floor_below
from torchmis.model.probe import probe
from torchmis.ops.shapes import indices_of, select
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import GIVEN, Exploration, PilotSample
from torchmis.settings import FEWEST_POINTS

_FAR = 8.0  # deviations of the draws, which is beyond any bound that the target itself sets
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
            _require_all_read(model, select(points, alive), x.std(0))
            measured = dataclasses.replace(model, traits=traits)
            traits = probe(measured, select(points, alive))

    log_mass = torch.zeros_like(log_jacobian[chosen]).log_softmax(0)
    guess = Gaussians(log_mass, kernels.mean[chosen], kernels.scale_tril[chosen])
    # The target is not evaluated at the draws. To the fit they are all equally high.
    sample = Sample.of(x, -log_jacobian).thinned(model.sample_size(len(x), model.dim))
    pilots = (PilotSample(GIVEN, sample),)
    return traits, Exploration.blank(model)._replace(pilots=pilots, guesses=(guess,))


def _require_all_read(model: Model, points: Points, spread: Tensor) -> None:
    """A column that changes nothing, and has no bounds either, makes Z infinite."""
    space, first = model.space, select(points, slice(1))
    owners = torch.repeat_interleave(torch.tensor(space.sizes, device=spread.device))
    numbers = torch.arange(len(space.sizes), device=spread.device)
    moves = _FAR * spread * (owners == numbers[:, None])
    # A near value shows nearly every parameter to be read, and spares the far one.
    near = model.evaluate(first.x + moves / _FAR**2).log_likelihood
    for index in indices_of(near == first.log_likelihood).tolist():
        far = model.evaluate(first.x + torch.stack([moves[index], -moves[index]]))
        if (
            (far.log_likelihood == first.log_likelihood) & (far.log_prior >= first.log_prior)
        ).any():
            raise ValueError(
                f"log_target does not depend on {space.parameters[index].name!r}, so its integral "
                "is infinite. If that is no parameter, name the others in variables="
            )

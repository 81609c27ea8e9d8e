"""Peaks that rounding errors make. Far beyond the prior sums cancel, and optimisers seek that."""

import dataclasses

from torch import Tensor

from torchmis.model.model import Model
from torchmis.ops.floats import ROUNDING
from torchmis.search.derivatives import log_p_at
from torchmis.search.exploration import Exploration

_NUDGE = 1e-9  # relative: too small for any true curvature to show
_NOISES = 10  # deviations of the likelihood's own noise, that a second difference may reach


def without_artefacts(model: Model, before: Exploration, after: Exploration) -> Exploration:
    """The later exploration, unless one of its new modes is made by rounding errors."""
    modes = after.modes
    is_new = before.modes.containing(model, modes.x, modes.log_p) < 0
    return before if is_rounding(model, after, modes.x[is_new]).any() else after


def is_rounding(model: Model, exploration: Exploration, x: Tensor) -> Tensor:
    """`[B]`: where the density is an artefact."""
    nudged = x[:, None] * (1 + _NUDGE * x.new_tensor([[-1], [0], [1]]))
    log_p = log_p_at(dataclasses.replace(model, forgives=True), nudged)
    jitter = log_p.diff(n=2)[:, 0].abs().nan_to_num(0, 0) + ROUNDING * log_p[:, 1].clamp(min=0)
    return jitter > 1 + _NOISES * exploration.noise_level

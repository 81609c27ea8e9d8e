"""Setting the model up on a run, once the run's checkpoint is known to be its own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.bayes.earlier import lasting_parts
from torchmis.model.frozen import revision
from torchmis.model.journal import Journal
from torchmis.model.limits import Aims, prior_law
from torchmis.model.model import Model
from torchmis.model.probe import AGREEING_DIGITS
from torchmis.priors.space import Space
from torchmis.running.checkpoint import are_same
from torchmis.running.run import Run


def claimed_model(
    run: Run, aims: Aims, space: Space, call: str, given: str, fingerprint: Callable[[bool], Tensor]
) -> Model:
    """`fingerprint` recognises the argument named `given`; with `True`, as version 1 may have."""
    model, checkpoint = Model.of(space, Journal(run), *aims), run.checkpoint
    if checkpoint.path is None:
        run.claim(dict, None)
        return model
    settings: dict[str, Any] = {
        "call": call,
        "seed": run.seed,
        "memory_budget": run.budget.num_bytes,
        "tolerance": aims.tolerance,
        "max_calls": run.account.max_calls,
        "nan": run.function.nan,
        "effort": aims.effort,
        given: fingerprint(False),
        "revision": revision(),
    }
    stored, before = dict(checkpoint.stored), checkpoint.stored.get("settings", {})
    is_earlier = bool(stored) and "lasting" not in stored
    is_other = is_earlier and not are_same(settings[given], before.get(given))
    began_natural = is_other and _is_near(fingerprint(True), before.get(given))
    if stored:  # wider limits continue the run, and so does another release
        checkpoint.stored["settings"] = before | {
            "tolerance": min(before.get("tolerance", 0), aims.tolerance),
            "max_calls": max(before.get("max_calls", math.inf), run.account.max_calls),
            "effort": before.get("effort", aims.effort),
            given: settings[given] if began_natural else before.get(given),
            "revision": revision(),
        }
    run.claim(lambda: settings, prior_law(space) if space.has_prior else None)
    if stored and before.get("revision") != revision():
        lasting = lasting_parts(model, stored, began_natural) if is_earlier else stored["lasting"]
        checkpoint.stored |= {"progress": {}, "lasting": lasting}
    return model


def _is_near(own: Tensor, stored: Tensor | None) -> bool:
    """A uniform's log-density is 0 but for rounding, so the test is not only relative."""
    if stored is None or (own.shape, own.dtype) != (stored.shape, stored.dtype):
        return False
    tolerance = torch.finfo(own.dtype).eps ** AGREEING_DIGITS
    return torch.allclose(own, stored, tolerance, tolerance, equal_nan=True)

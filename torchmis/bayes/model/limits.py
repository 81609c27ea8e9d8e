"""What the user asks of a run, checked, and the model that is set up under it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.model.ledger import Ledger
from torchmis.bayes.model.model import Model
from torchmis.bayes.model.probe import AGREEING_DIGITS
from torchmis.bayes.priors.space import Space
from torchmis.ops.checks import positive_number
from torchmis.results.storage import VERSIONS
from torchmis.running.account import Account
from torchmis.running.law import Law
from torchmis.running.run import Run

DEFAULT_MAX_CALLS = 5_000_000
_WITNESSES = 16  # draws of the prior
_MIN_CALLS = 100  # fewer would not pay for the probes and the first draws


def account_for(max_calls: Any, max_seconds: Any) -> Account:
    """From the user's arguments."""
    return Account.of(max_calls, max_seconds, _MIN_CALLS, DEFAULT_MAX_CALLS)


class Aims(NamedTuple):
    """The arguments that say how far to go, within the limits."""

    tolerance: float
    effort: float

    @classmethod
    def checked(cls, tolerance: Any, effort: Any = 1.0) -> "Aims":
        """From the user's arguments."""
        return cls(positive_number("tolerance", tolerance), positive_number("effort", effort))

    def claim(
        self, run: Run, space: Space, call: str, given: str, fingerprint: Callable[[], Tensor]
    ) -> Model:
        """Claim the run's checkpoint. `fingerprint` recognises the argument named `given`."""
        settings = {
            "call": call,
            "seed": run.seed,
            "memory_budget": run.budget.num_bytes,
            "tolerance": self.tolerance,
            "max_calls": (max_calls := run.account.max_calls),
            "nan": run.function.nan,
            "effort": self.effort,
            "format": VERSIONS["checkpoint"],
        }
        before = run.checkpoint.stored.get("settings", {})
        before.setdefault("effort", self.effort)  # version 1 had none
        if run.checkpoint.stored and before.get("format") != settings["format"]:
            run.checkpoint.set_aside()
            before["format"] = settings["format"]
        # Wider limits continue the run.
        if before.get("tolerance", 0) > self.tolerance:
            before["tolerance"] = self.tolerance
        if before.get("max_calls", math.inf) < max_calls:
            before["max_calls"] = max_calls
        law = prior_law(space) if space.has_prior else None
        run.claim(lambda: settings | {given: fingerprint()}, law)
        return Model.of(space, Ledger(run), self.tolerance, self.effort)


def prior_law(space: Space) -> Law:
    """Logs make the test relative, whatever the units of the parameters."""
    return Law(
        ("prior",),
        lambda: (space.sample(_WITNESSES),),
        lambda x: space.fingerprint(x).abs().log(),
        torch.finfo(space.dtype).eps ** AGREEING_DIGITS,
    )

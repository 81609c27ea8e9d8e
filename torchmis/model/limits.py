"""What the user asks of a run, checked."""

from typing import Any, NamedTuple

import torch

from torchmis.model.probe import AGREEING_DIGITS
from torchmis.ops.checks import positive_number
from torchmis.priors.space import Space
from torchmis.running.account import Account
from torchmis.running.law import Law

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
    reach: float = 1.0  # see `Model`

    @classmethod
    def checked(cls, tolerance: Any, effort: Any = 1.0) -> "Aims":
        """From the user's arguments."""
        return cls(positive_number("tolerance", tolerance), positive_number("effort", effort))


def prior_law(space: Space) -> Law:
    """Logs make the test relative, whatever the units of the parameters."""
    return Law(
        ("prior",),
        lambda: (space.sample(_WITNESSES),),
        lambda x: space.fingerprint(x).abs().log(),
        torch.finfo(space.dtype).eps ** AGREEING_DIGITS,
    )

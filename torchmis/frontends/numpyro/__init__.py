"""`from_numpyro`, which imports its library only when it is called."""

import functools
from collections.abc import Callable
from typing import Any

from torchmis.bayes.described import Described
from torchmis.frontends.audit import audited
from torchmis.ops import checks
from torchmis.ops.extras import optional_import


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Described:
    """A NumPyro model and its arguments, as the only argument that `evidence` needs.

    Observed sites and factors are the likelihood. The model runs in float64, whatever JAX's
    setting is, and that setting stays as it was. One that fails in float64 runs in float32.
    """
    checks.function("model", model)
    optional_import("numpyro", extra="numpyro")
    from torchmis.frontends.numpyro.model import NumPyroModel

    return audited(NumPyroModel(functools.partial(model, *args, **kwargs)).translated)

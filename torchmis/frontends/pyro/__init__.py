"""`from_pyro`, which imports its library only when it is called."""

import functools
from collections.abc import Callable
from typing import Any

from torchmis.bayes.described import Described
from torchmis.frontends.audit import audited
from torchmis.ops import checks
from torchmis.ops.extras import optional_import


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Described:
    """A Pyro model and its arguments, as the only argument that `evidence` needs.

    Observed sites and factors are the likelihood. The model runs in float64. If `torch.vmap`
    cannot batch it, because it branches on its values, it is run one point at a time.
    """
    checks.function("model", model)
    optional_import("pyro", extra="pyro")
    from torchmis.frontends.pyro.model import PyroModel

    return audited(PyroModel(functools.partial(model, *args, **kwargs)).translated)

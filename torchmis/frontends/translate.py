"""The public names, each of which imports its library when it is called."""

import functools
from collections.abc import Callable
from typing import Any

from torchmis.bayes.described import Described
from torchmis.ops import checks
from torchmis.ops.extras import optional_import


def from_pymc(model: Any) -> Described:
    """A PyMC model, as the only argument that `evidence` needs.

    Observed variables and potentials are the likelihood. A prior that a transform cuts, as
    `ordered` does, is renormalised. The data are taken as they are now.
    """
    pymc = optional_import("pymc", extra="pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, got {checks.kind_of(model)}")
    from torchmis.frontends.pymc_model import PyMCModel

    return PyMCModel(model).translated()


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Described:
    """A NumPyro model and its arguments, as the only argument that `evidence` needs.

    Observed sites and factors are the likelihood. The model runs in float64, whatever JAX's
    setting is, and that setting stays as it was.
    """
    checks.function("model", model)
    optional_import("numpyro", extra="numpyro")
    from torchmis.frontends.numpyro_model import NumPyroModel

    return NumPyroModel(functools.partial(model, *args, **kwargs)).translated()


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Described:
    """A Pyro model and its arguments, as the only argument that `evidence` needs.

    Observed sites and factors are the likelihood. The model runs in float64. If `torch.vmap`
    cannot batch it, because it branches on its values, it is run one point at a time.
    """
    checks.function("model", model)
    optional_import("pyro", extra="pyro")
    from torchmis.frontends.pyro_model import PyroModel

    return PyroModel(functools.partial(model, *args, **kwargs)).translated()

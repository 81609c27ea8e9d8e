"""Building the objects that a config names."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Callable
from typing import Any

import torch

import torchmis
from torchmis.cli.errors import ConfigError, unknown
from torchmis.cli.settings import Estimate, Tune
from torchmis.running.estimate import checked_estimator

# Arguments whose text names an object, unless it is one of these words.
_OBJECT_ARGUMENTS = {
    *("weighting", "move", "schedule", "beta", "weight_fn", "log_psi", "log_rho"),
    *("labels", "components", "sample", "log_prob", "fn", "dtype"),
}
_WORDS = ("uniform", "optimal")


def resolve(path: Any) -> Any:
    """The object at an import path. torchmis's own names need no prefix."""
    if not isinstance(path, str) or not path.replace(":", ".").replace(".", "").isidentifier():
        raise ConfigError(f"expected an import path such as my_module.log_target, got {path!r}")
    names = path.replace(":", ".").split(".")
    if len(names) == 1:
        if path not in torchmis.__all__:
            raise unknown("class", path, torchmis.__all__)
        return getattr(torchmis, path)
    found: Any = None
    for count, name in enumerate(names, 1):
        if found is not None and hasattr(found, name):
            found = getattr(found, name)
            continue
        module = ".".join(names[:count])
        try:
            found = importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not module.startswith(
                error.name or ""
            ):  # the module itself imports something absent
                raise ConfigError(f"importing {module} failed: {error}") from error
            raise unknown(
                "module" if found is None else f"name in {path}:", name, _names_in(found)
            ) from error
    return found


def build(spec: Any) -> Any:
    """The object at an import path, or the outcome of calling `class_path` with `init_args`."""
    if isinstance(spec, list):
        return [build(item) if isinstance(item, dict | list) else item for item in spec]
    if not isinstance(spec, dict):
        found = resolve(spec)
        return _call(found, {}) if inspect.isclass(found) else found
    if not _is_call(spec):
        return {name: _argument(name, value) for name, value in spec.items()}
    for key in spec:
        if key not in ("class_path", "init_args"):
            raise unknown("key", key, ("class_path", "init_args"))
    given = spec.get("init_args") or {}
    if not isinstance(given, dict):
        raise ConfigError(f"init_args must be keys and values, got {given!r}")
    return _call(resolve(spec.get("class_path")), given)


def build_model_part(spec: Any) -> Any:
    """A proposal or a prior. A function that is named is called for it."""
    if isinstance(spec, dict) and not _is_call(spec):
        return {name: build(entry) for name, entry in spec.items()}
    found = build(spec)
    return _call(found, {}) if inspect.isfunction(found) else found


def build_estimation(settings: Estimate | Tune) -> tuple[Any, Any, Any]:
    """The target, the proposal and the estimator, on the chosen device."""
    with torch.device(settings.device):
        proposal = build_model_part(settings.proposal)
        return build(settings.log_target), proposal, checked_estimator(build(settings.estimator))


def with_defaults(spec: Any) -> Any:
    """The spec with its plain default arguments written out, so that it outlasts them."""
    if not isinstance(spec, dict):
        return spec
    if "class_path" not in spec:
        return {name: with_defaults(value) for name, value in spec.items()}
    parameters = _parameters(resolve(spec["class_path"])) or {}
    defaults = {
        name: parameter.default
        for name, parameter in parameters.items()
        if type(parameter.default) in (int, float, bool, str)
        and name not in _OBJECT_ARGUMENTS - {"schedule"}
    }
    return spec | {"init_args": defaults | with_defaults(spec.get("init_args") or {})}


def _is_call(spec: dict[str, Any]) -> bool:
    return "class_path" in spec or "init_args" in spec


def _argument(name: str, value: Any) -> Any:
    names_object = name in _OBJECT_ARGUMENTS and isinstance(value, str) and value not in _WORDS
    return build(value) if names_object or isinstance(value, dict | list) else value


def _parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter] | None:
    """The arguments that it takes, or `None` if it takes any."""
    try:
        parameters = inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return None
    if factory.__init__ is torch.nn.Module.__init__:
        return {}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return None if takes_any else dict(parameters)


def _call(factory: Any, given: dict[str, Any]) -> Any:
    name, parameters = getattr(factory, "__name__", repr(factory)), _parameters(factory)
    for key in given:
        if parameters is not None and key not in parameters:
            raise unknown(f"argument of {name}", key, parameters or ["none"])
    arguments = {key: _argument(key, value) for key, value in given.items()}
    try:
        if getattr(factory, "__module__", "").startswith("torch.distributions"):
            arguments = {key: _as_tensor(key, value) for key, value in arguments.items()}
        return factory(**arguments)
    except (TypeError, ValueError, AttributeError, RuntimeError) as error:
        if quoted := [key for key, value in given.items() if _holds_quoted_number(value)]:
            text = f"{quoted[0]} is the text {given[quoted[0]]!r}; write numbers without quotes"
            raise ConfigError(f"{name}: {text}") from error
        if not isinstance(error, TypeError | ValueError):
            raise
        raise ConfigError(f"{name}: {error}") from error


def _holds_quoted_number(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_quoted_number, value))
    return (
        isinstance(value, str)
        and re.fullmatch(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s*", value, re.I) is not None
    )


def _as_tensor(name: str, value: Any) -> Any:
    numeric = type(value) in (int, float, list) and name not in (
        "dim",
        "reinterpreted_batch_ndims",
        "transforms",
    )
    return torch.tensor(value, dtype=torch.float64) if numeric else value


def _names_in(container: Any) -> list[str]:
    if container is None:
        return [module.name for module in pkgutil.iter_modules()]
    modules = [module.name for module in pkgutil.iter_modules(getattr(container, "__path__", []))]
    return modules + [name for name in dir(container) if not name.startswith("_")]

"""A NumPyro model, compiled by JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import numpyro
import torch
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.ops.provenance import eval_provenance
from torch import Tensor

from torchmis.frontends import refusals
from torchmis.frontends.bridge import Arrays, Batched, Bridge
from torchmis.frontends.traced.model import Point, Site, TracedModel, check_proper, is_data, is_free
from torchmis.ops.extras import optional_import
from torchmis.ops.seeding import fresh_seed

# JAX compiles anew for each size of batch, so there are only these.
_SMALL, _LARGE = 32, 256


class NumPyroModel(TracedModel):
    """The model is only ever traced with abstract values, so that nothing runs step by step."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model, self.latents = model, {}
        self._sampler = functools.cache(self._compile_sampler)
        try:
            self._read(wide=True)
        except TypeError:  # as when a loop starts from a float32 number
            self._read(wide=False)

    def _read(self, wide: bool) -> None:
        self.wide = wide
        with _settings(wide):
            jax.eval_shape(self._read_example)
            self._blanks = {
                name: np.zeros(latent.shape, np.int64 if latent.is_discrete else np.float64)
                for name, latent in self.latents.items()
            }
            self._sources = eval_provenance(self._laws, **self._blanks) if self.latents else {}

    def run(self, point: Point, until: str | None = None) -> dict[str, Site]:
        return handlers.trace(self._given(self._blanks | point)).get_trace()

    def log_likelihood(self, point: Point) -> Any:
        if len(point) < len(self.latents):
            return self._summed(point)
        # A `Delta` that is not observed may carry a density too.
        sites = [site for site in self.run(point).values() if site["type"] == "sample"]
        return sum(self.log_prob(site) for site in sites if not is_free(site))

    def log_prob(self, site: Site) -> Any:
        return (site["fn"].log_prob(jax.numpy.asarray(site["value"])) * _scale(site)).sum()

    def is_in_the_data(self, name: str) -> bool:
        def observed(**point: Any) -> list[Any]:
            sites = [site for site in self.run(point).values() if site["type"] == "sample"]
            return [jax.numpy.asarray(site["value"]) for site in sites if is_data(site)]

        with _settings(self.wide):
            return any(name in sources for sources in eval_provenance(observed, **self._blanks))

    def batched(
        self, function: Callable[[Point], Sequence[Any]], names: Sequence[str], scalar: bool = False
    ) -> Batched:
        def at_point(arrays: Arrays) -> list[Any]:
            found = function(dict(zip(names, arrays, strict=True)))
            return [jax.numpy.asarray(part) for part in found]

        dtypes = [self._blanks[name].dtype for name in names]
        return Batched(tuple(names), _compiled(at_point, dtypes, self.wide, scalar))

    def parents(self, name: str) -> tuple[str, ...]:
        sources = frozenset().union(*self._sources[name])
        return tuple(other for other in self.latents if other in sources)

    def draw(self, name: str, parents: dict[str, Tensor], size: int) -> Tensor:
        seeds = fresh_seed() * (2**31 if self.wide else 1) + torch.arange(size)
        return self._sampler(name, tuple(parents))(seeds, *parents.values())[0]

    def bijection(self, law: Any) -> Any:
        return biject_to(constraints.real if law.support is None else law.support)

    def plates(self, site: Site) -> dict[int, str]:
        own = len(site["fn"].event_shape) if site["type"] == "sample" else 0
        rank = len(site["value"].shape) - own
        return {rank + frame.dim: frame.name for frame in site.get("cond_indep_stack", ())}

    def _read_example(self) -> None:
        def check(site: Site) -> None:
            if site["type"] == "sample" and is_free(site):
                check_proper(site)
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise refusals.subsampled(site["name"])

        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=check)
        trace = handlers.trace(model).get_trace()
        for name, site in trace.items():
            if site["type"] == "sample" and is_free(site):
                # The steps of a scan depend on each other, and are one variable.
                self.latents[name] = self.read(site, whole=site.get("_control_flow_done", False))
        self.constants = [name for name, site in trace.items() if site["type"] == "param"]
        self.example = {
            name: site | {"value": np.broadcast_to(0, np.shape(site["value"]))}
            for name, site in trace.items()
            if site["type"] in ("sample", "deterministic")
        }

    def _given(self, point: Point, seed: Any = 0) -> Any:
        def value(site: Site) -> Any:
            if site["type"] != "sample" or site["name"] not in point:
                return None
            return self.value_of(site, jax.numpy.asarray(point[site["name"]]))

        return handlers.substitute(handlers.seed(self.model, seed), substitute_fn=value)

    def _laws(self, **point: Any) -> dict[str, list[Any]]:
        sites = self.run(point)
        return {name: jax.tree.leaves(sites[name]["fn"]) for name in self.latents}

    def _summed(self, point: Point) -> Any:
        optional_import("funsor", "numpyro")
        from numpyro.contrib import funsor

        frames = [f for site in self.example.values() for f in site.get("cond_indep_stack", ())]
        unused = min((frame.dim for frame in frames), default=0) - 1
        model = funsor.enum(_WithoutPriors(self._given(point), point), unused)
        return funsor.log_density(model, (), {}, {})[0]

    def _compile_sampler(self, name: str, parents: tuple[str, ...]) -> Bridge:
        def at_point(arrays: Arrays) -> list[Any]:
            point = self._blanks | dict(zip(parents, arrays[1:], strict=True))
            del point[name]
            site = handlers.trace(self._given(point, jax.random.key(arrays[0]))).get_trace()[name]
            return [self.coordinates_of(site, site["value"])]

        dtypes = [np.int64, *(self._blanks[other].dtype for other in parents)]
        return _compiled(at_point, dtypes, self.wide)


class _WithoutPriors(numpyro.primitives.Messenger):
    def __init__(self, model: Any, point: Point) -> None:
        super().__init__(model)
        self.point = point

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"] in self.point:
            site["fn"] = site["fn"].mask(False)


def _scale(site: Site) -> Any:
    return 1 if site["scale"] is None else site["scale"]


@contextlib.contextmanager
def _settings(wide: bool) -> Iterator[None]:
    """Float64 if `wide`, and zero density outside a support. The user's process keeps its own."""
    with jax.enable_x64(wide), numpyro.validation_enabled(True):
        yield


def _compiled(
    at_point: Callable[[Arrays], list[Any]], dtypes: list[Any], wide: bool, scalar: bool = False
) -> Bridge:
    def pulled_back(arrays: Arrays, grads: Arrays | None = None) -> list[Any]:
        """With no `grads`, the one output and then its gradients."""
        outputs, pull_back = jax.vjp(at_point, arrays)
        given = [
            grad if part.dtype.kind == "f" else np.zeros(part.shape, jax.dtypes.float0)
            for grad, part in zip(grads or [jax.numpy.ones_like(outputs[0])], outputs, strict=True)
        ]
        return outputs * (grads is None) + [
            grad if part.dtype.kind == "f" else part
            for grad, part in zip(pull_back(given)[0], arrays, strict=True)
        ]

    def in_numpy(function: Callable[..., Any]) -> Callable[..., Arrays]:
        compiled = jax.jit(jax.vmap(function) if dtypes else function)

        def call(*arguments: Arrays) -> Arrays:
            with _settings(wide):
                return [np.asarray(part) for part in compiled(*arguments)]

        return call

    backward = in_numpy(pulled_back)

    def backward_or_refusal(*arguments: Arrays) -> Arrays:
        try:
            return backward(*arguments)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise RuntimeError(f"JAX has no gradient for this model: {error}") from error

    both = backward_or_refusal if scalar else None
    return Bridge(in_numpy(at_point), backward_or_refusal, dtypes, _piece, True, both)


def _piece(size: int) -> int:
    return _SMALL if size <= 3 * _SMALL else _LARGE

"""A Pyro model, batched by `torch.vmap`."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchmis.bayes.priors.codings import Generic
from torchmis.frontends import refusals
from torchmis.frontends.bridge import Batched
from torchmis.frontends.pyro.widening import in_float64
from torchmis.frontends.traced.model import (
    Point,
    Site,
    TracedModel,
    check_proper,
    is_data,
    is_free,
    peel,
)
from torchmis.ops.seeding import seeded
from torchmis.proposals.parameters import no_validation, tensors_of

_PIECE = 1024


class PyroModel(TracedModel):
    """The model is run anew for each batch."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model = model
        with seeded(0, torch.device("cpu")), torch.no_grad(), in_float64(), _Checks():
            self.example = _sites(poutine.trace(model).get_trace())
        free = {name: site for name, site in self.example.items() if is_free(site)}
        self.latents = {name: self.read(site) for name, site in free.items()}
        self._blanks = {name: self._coordinates(name, site) for name, site in free.items()}

    def run(self, point: Point, until: str | None = None) -> dict[str, Site]:
        given = _Given(self, self._blanks | point, until)
        with contextlib.suppress(_FoundError), given:
            self.model()
        if until is not None and until not in given.sites:
            raise _changing(until)
        return given.sites

    def log_likelihood(self, point: Point) -> Tensor:
        if len(point) < len(self.latents):
            return self._summed(point)
        return sum(map(_log_prob, filter(is_data, self.run(point).values())), torch.tensor(0.0))

    def batched(self, function: Callable[[Point], Sequence[Any]], names: Sequence[str]) -> Batched:
        def at_point(*parts: Tensor) -> tuple[Tensor, ...]:
            with _settings():
                found = function(dict(zip(names, parts, strict=True)))
            return tuple(map(torch.as_tensor, found))

        return Batched(tuple(names), _Mapped(at_point) if names else at_point)

    def parents(self, name: str) -> tuple[str, ...]:
        earlier = list(self.latents)[: list(self.latents).index(name)]
        summed = [other for other in earlier if self.latents[other].is_summed]
        free = [other for other in earlier if other not in summed]
        groups = [group for group in (free, summed) if group and self._depends(name, group)]
        return tuple(other for group in groups for other in group)

    def draw(self, name: str, parents: dict[str, Tensor], size: int) -> Tensor:
        def drawn(point: Point, shape: tuple[int, ...] = ()) -> list[Tensor]:
            site = self.run(point, name)[name]
            return [self._coordinates(name, site | {"value": site["fn"].sample(shape)})]

        if not parents:
            with _settings():
                return drawn({}, (size,))[0]
        return self.batched(drawn, list(parents))(parents)[0]

    def bijection(self, law: Any) -> Any:
        return Generic(law, law.batch_shape + law.event_shape).transform

    def plates(self, site: Site) -> dict[int, str]:
        rank = site["value"].ndim - len(site["fn"].event_shape)
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        return {rank + frame.dim: frame.name for frame in frames if rank + frame.dim >= 0}

    def value_of(self, site: Site, coordinates: Any) -> Any:
        dtype = self._blanks[site["name"]].dtype
        dtype = torch.float64 if dtype.is_floating_point else dtype
        return super().value_of(site, coordinates.to(dtype))

    def _coordinates(self, name: str, site: Site) -> Tensor:
        latent, value = self.latents[name], site["value"]
        for step in reversed(self._transforms(site["fn"], latent.family, latent.is_discrete)):
            value = step.inv(value)
        return value

    def _depends(self, name: str, others: list[str]) -> bool:
        """`vmap` refuses to return without a batch whatever a batch has touched."""

        def held(point: Point) -> list[Tensor]:
            return [tensor for tensor, _ in tensors_of(self.run(point, name)[name]["fn"])]

        try:
            with _settings():
                torch.vmap(held, out_dims=None)({n: self._blanks[n][None] for n in others})
        except (RuntimeError, ValueError):
            return True
        return False

    def _summed(self, point: Point) -> Tensor:
        frames = [frame for site in self.example.values() for frame in site["cond_indep_stack"]]
        depth = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        model = _Given(self, point, hides_priors=True)(self.model)
        trace = poutine.trace(poutine.enum(model, -1 - depth)).get_trace()
        trace = poutine.util.prune_subsample_sites(trace)
        return TraceEinsumEvaluator(trace, True, depth).log_prob(trace)


class _FoundError(Exception):
    """The model has been run as far as is needed."""


class _Checks(poutine.messenger.Messenger):
    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            size, chosen = site["fn"].size, site["fn"].subsample_size
            if (chosen if site["value"] is None else len(site["value"])) not in (None, size):
                raise refusals.subsampled(site["name"])
        elif is_free(site):
            check_proper(site)


class _Given(poutine.messenger.Messenger):
    """Sets the free variables, and keeps the sites."""

    def __init__(
        self, owner: PyroModel, point: Point, until: str | None = None, hides_priors: bool = False
    ) -> None:
        super().__init__()
        self.owner, self.point, self.until, self.hides_priors = owner, point, until, hides_priors
        self.sites: dict[str, Site] = {}

    def _pyro_sample(self, site: Site) -> None:
        name = site["name"]
        if site_is_subsample(site):
            return
        self.sites[name] = site
        if name in self.point:
            site["value"] = self.owner.value_of(site, self.point[name])
            if self.hides_priors:
                site["fn"] = site["fn"].mask(False)
        elif is_free(site) and name not in self.owner.latents:
            raise _changing(name)
        if name == self.until:
            raise _FoundError


class _Mapped:
    """`vmap`, or a loop for a model that branches on its values."""

    def __init__(self, at_point: Callable[..., tuple[Tensor, ...]]) -> None:
        self.at_point, self.loops = at_point, False

    def __call__(self, *batches: Tensor) -> Sequence[Tensor]:
        if not self.loops:
            try:
                return torch.vmap(self.at_point, randomness="different", chunk_size=_PIECE)(
                    *batches
                )
            except RuntimeError as error:
                # Any other failure is one of these points, and a loop will meet it too.
                self.loops = "vmap" in str(error) or "Batch" in str(error)
        rows = [self.at_point(*row) for row in zip(*batches, strict=True)]
        return [torch.stack(column) for column in zip(*rows, strict=True)]


def _sites(trace: Any) -> dict[str, Site]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def _log_prob(site: Site) -> Tensor:
    law, value = site["fn"], site["value"]
    log_prob = law.log_prob(value)
    if not peel(law).is_masked and value.numel():
        log_prob = torch.where(law.support.check(value), log_prob, -math.inf)
    return pyro.distributions.util.scale_and_mask(log_prob, site["scale"], site["mask"]).sum()


def _changing(name: str) -> ValueError:
    return ValueError(
        f"{name!r} is drawn at some points only. Draw every variable always, used or not: one "
        "that is not used leaves the evidence as it is"
    )


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """Float64, and no checks of values: those branch on them, which `vmap` cannot do."""
    with no_validation(), pyro.validation_enabled(False), in_float64():
        yield

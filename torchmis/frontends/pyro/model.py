"""A Pyro model, batched by `torch.vmap`."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchmis.frontends import refusals
from torchmis.frontends.bridge import Batched
from torchmis.frontends.pyro.bare import with_shapes
from torchmis.frontends.pyro.supports import outside
from torchmis.frontends.pyro.widening import in_float64
from torchmis.frontends.traced.model import (
    Point,
    Site,
    TracedModel,
    check_proper,
    is_data,
    is_free,
)
from torchmis.ops.checks import no_validation
from torchmis.ops.seeding import seeded
from torchmis.priors.codings import Generic
from torchmis.proposals.parameters import tensors_of

_PIECE = 1024


class PyroModel(TracedModel):
    """The model is run anew for each batch."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model = model
        with seeded(0, torch.device("cpu")), torch.no_grad(), in_float64(), _Checks():
            trace = poutine.trace(model).get_trace()
        self.example, self.constants = _sites(trace), trace.param_nodes
        free = {name: site for name, site in self.example.items() if is_free(site)}
        self.latents = {name: self.read(site) for name, site in free.items()}
        self._blanks = {
            name: self.coordinates_of(site, site["value"]) for name, site in free.items()
        }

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
        # A `Delta` that is not observed may carry a density too.
        sites = [site for site in self.run(point).values() if not is_free(site)]
        sites = [site for site in sites if not site["infer"].get("_deterministic")]
        return sum(map(self.log_prob, sites), torch.tensor(0.0))

    def log_prob(self, site: Site) -> Tensor:
        law, value, mask = site["fn"], site["value"], site["mask"]
        total = scale_and_mask(law.log_prob(value), site["scale"], mask).sum()
        if not value.numel():
            return total
        lost = outside(law, value) & torch.as_tensor(True if mask is None else mask)
        return torch.where(lost.any(), -math.inf, total)

    def batched(
        self, function: Callable[[Point], Sequence[Any]], names: Sequence[str], scalar: bool = False
    ) -> Batched:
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
            return [self.coordinates_of(site, site["fn"].sample(shape))]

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

    def as_given(self, site: Site, coordinates: Any) -> Any:
        dtype = self._blanks[site["name"]].dtype
        return coordinates.to(torch.float64 if dtype.is_floating_point else dtype)

    def log_masses(self, law: Any, value: Any) -> Any:
        lost = outside(law, value)
        return law.log_prob(value * ~lost).masked_fill(lost, -math.inf)

    def distrust(self, name: str) -> None:
        super().distrust(name)
        self._blanks[name] = self.coordinates_of(self.example[name], self.example[name]["value"])

    def is_in_the_data(self, name: str) -> bool:
        def observed(point: Point) -> list[Tensor]:
            return [site["value"] for site in self.run(point).values() if is_data(site)]

        return self._is_touched(observed, [name])

    def _depends(self, name: str, others: list[str]) -> bool:
        def held(point: Point) -> list[Tensor]:
            return [tensor for tensor, _ in tensors_of(self.run(point, name)[name]["fn"])]

        return self._is_touched(held, others)

    def _is_touched(self, function: Callable[[Point], list[Tensor]], names: list[str]) -> bool:
        """`vmap` refuses to return without a batch whatever a batch has touched."""
        try:
            with _settings():
                torch.vmap(function, out_dims=None)({n: self._blanks[n][None] for n in names})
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
            return
        site["fn"] = with_shapes(site["fn"])
        if is_free(site):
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
        self.sites[name], site["fn"] = site, with_shapes(site["fn"])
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

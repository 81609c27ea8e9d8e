"""What Pyro and NumPyro share: a model is a function, and its variables show when it is run."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.bridge import Batched
from torchmis.frontends.families import FAMILIES, Family, Shape, correlation_factor, family_prior
from torchmis.frontends.foreign import Foreign
from torchmis.frontends.naming import naming

Point = dict[str, Any]
"""One value for each of some variables, as arrays of the library."""

Site = dict[str, Any]
"""The library's record of one `sample` statement."""


class Latent(NamedTuple):
    """A free variable. Its coordinates are the values of its family, if torch has that."""

    shape: Shape
    family: Family | None
    is_discrete: bool
    is_summed: bool  # whether the model asks for it to be enumerated


class Peeled(NamedTuple):
    """A distribution without its wrappers."""

    core: Any
    transforms: list[Any]  # from the core's values to the variable's
    is_masked: bool

    @property
    def kind(self) -> str:
        """The name of the core's family."""
        return type(self.core).__name__.removesuffix("Probs").removesuffix("Logits")


def peel(law: Any) -> Peeled:
    """Take off expansions, masks and invertible transforms."""
    kind = type(law).__name__
    if kind in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        inner = peel(law.base_dist)
        masks = kind == "MaskedDistribution" and law._mask is not True
        return inner._replace(is_masked=inner.is_masked or masks)
    steps = getattr(law, "transforms", None)
    # These folds have two points for each value.
    if steps is None or kind in ("HalfNormal", "HalfCauchy", "FoldedDistribution"):
        return Peeled(law, [], False)
    inner = peel(law.base_dist)
    return inner._replace(transforms=[*inner.transforms, *steps])


def is_free(site: Site) -> bool:
    """Whether a statement draws a parameter."""
    return not site["is_observed"] and peel(site["fn"]).kind != "Delta"


def is_data(site: Site) -> bool:
    """Whether it is an observation or a factor."""
    return site["is_observed"] and peel(site["fn"]).kind != "Delta"


def check_proper(site: Site) -> None:
    """Refuse a free variable whose density is not that of a distribution."""
    name, peeled, scale = site["name"], peel(site["fn"]), site["scale"]
    if peeled.kind == "ImproperUniform":
        raise refusals.improper(name, peeled.kind)
    # With `obs_mask`, the entries that are masked are never used.
    mask = site.get("mask")
    hidden = peeled.is_masked or not (mask is None or mask is True)
    if hidden and not name.endswith("_unobserved"):
        raise refusals.improper(name, "its density is masked")
    if scale is not None and not (isinstance(scale, int | float) and scale == 1):
        raise refusals.improper(name, "its density is scaled")


class TracedModel(abc.ABC):
    """The translation, given how one library runs a model at a point and over a batch."""

    latents: dict[str, Latent]
    example: dict[str, Site]  # one run's `sample` statements and derived values

    @abc.abstractmethod
    def run(self, point: Point, until: str | None = None) -> dict[str, Site]:
        """The sites at a point, at least as far as the one named."""

    @abc.abstractmethod
    def log_likelihood(self, point: Point) -> Any:
        """The log-density of the data, with any enumerated variables summed out."""

    @abc.abstractmethod
    def batched(self, function: Callable[[Point], Sequence[Any]], names: Sequence[str]) -> Batched:
        """A function of the variables named, for a batch."""

    @abc.abstractmethod
    def parents(self, name: str) -> tuple[str, ...]:
        """The variables on which the distribution of this one may depend."""

    @abc.abstractmethod
    def draw(self, name: str, parents: dict[str, Tensor], size: int) -> Tensor:
        """Coordinates from the prior of a variable that has no family."""

    @abc.abstractmethod
    def bijection(self, law: Any) -> Any:
        """The transform from unconstrained coordinates to the support."""

    @abc.abstractmethod
    def plates(self, site: Site) -> dict[int, str]:
        """The names of a site's dimensions, by their positions from the left."""

    def read(self, site: Site, whole: bool = False) -> Latent:
        """What kind of variable a site is. If it must be read `whole`, it has no family."""
        law, shape = site["fn"], tuple(site["value"].shape)
        peeled, is_discrete = peel(law), law.support.is_discrete
        family = FAMILIES.get(peeled.kind)
        if peeled.kind == "LKJCholesky":
            family = correlation_factor(peeled.core.event_shape[-1])
        family = None if whole else family
        if is_discrete and family is None and (whole or peeled.core.event_shape):
            raise refusals.coupled(site["name"])
        try:
            for step in reversed(self._transforms(law, family, is_discrete)):
                shape = tuple(step.inverse_shape(shape))
        except NotImplementedError as error:
            raise ValueError(
                f"{site['name']!r} is {peeled.kind}, whose support cannot be unconstrained. Draw "
                "real numbers, and work it out from them"
            ) from error
        is_summed = is_discrete and site["infer"].get("enumerate") == "parallel"
        return Latent(shape, family, is_discrete, is_summed)

    def value_of(self, site: Site, coordinates: Any) -> Any:
        """The value of a free variable, as the model gets it."""
        latent = self.latents[site["name"]]
        for step in self._transforms(site["fn"], latent.family, latent.is_discrete):
            coordinates = step(coordinates)
        return coordinates

    def translated(self) -> Described:
        """The likelihood, the prior, and the way back to the model's names."""
        if not any(site["type"] == "sample" and is_data(site) for site in self.example.values()):
            raise refusals.no_data("Pass the observations after the model, for its `obs=`")
        free = [name for name, latent in self.latents.items() if not latent.is_summed]
        if not free:
            raise refusals.no_variables()
        prior = {name: self._prior(name, free[:index]) for index, name in enumerate(free)}
        likelihood = self.batched(lambda point: [self.log_likelihood(point)], free)
        # What is derived may depend on a variable that was summed out, and so has no value.
        derived = {
            name: tuple(site["value"].shape)
            for name, site in self.example.items()
            if len(free) == len(self.latents)
            and name not in free
            and (site["type"] == "deterministic" or not is_data(site))
        }
        names, notes = naming(free, derived)
        values = self.batched(partial(self._values, names), free)
        dims = {name: self._dims(name) for name in names if self.plates(self.example[name])}
        return Described(
            lambda given: likelihood(given)[0],
            prior,
            present=lambda given: dict(zip(names, values(given), strict=True)),
            notes=notes,
            dims=dims,
        )

    def _transforms(self, law: Any, family: Family | None, is_discrete: bool) -> list[Any]:
        if family is not None:
            return peel(law).transforms
        return [] if is_discrete else [self.bijection(law)]

    def _prior(self, name: str, earlier: list[str]) -> Any:
        latent, parents = self.latents[name], self.parents(name)
        for parent in parents:
            if parent not in (*earlier, name):
                raise ValueError(
                    f"the prior of {name!r} depends on {parent!r}, which is enumerated or is drawn "
                    "in turn with it. Give it a prior of its own, and combine the two afterwards"
                )
        if latent.family is not None:
            parameters = self.batched(partial(self._parameters, name), parents)
            return family_prior(latent.family, latent.shape, parameters)
        density = self.batched(partial(self._log_density, name), [*dict.fromkeys((*parents, name))])
        return Foreign(
            name, latent.shape, density, partial(self.draw, name), latent.is_discrete
        ).prior()

    def _parameters(self, name: str, point: Point) -> list[Any]:
        core, family = peel(self.run(point, name)[name]["fn"]).core, self.latents[name].family
        assert family is not None
        return [getattr(core, parameter) for parameter in family.ranks]

    def _log_density(self, name: str, point: Point) -> list[Any]:
        site = self.run(point, name)[name]
        law, value = site["fn"], site["value"]
        if self.latents[name].is_discrete:
            return [peel(law).core.log_prob(value)]
        log_jacobian = self.bijection(law).log_abs_det_jacobian(point[name], value)
        return [law.log_prob(value).sum() + log_jacobian.sum()]

    def _values(self, names: list[str], point: Point) -> list[Any]:
        sites = self.run(point)
        return [sites[name]["value"] for name in names]

    def _dims(self, name: str) -> list[str]:
        site = self.example[name]
        plates, rank = self.plates(site), len(site["value"].shape)
        return [plates.get(axis, f"{name}_dim_{axis}") for axis in range(rank)]

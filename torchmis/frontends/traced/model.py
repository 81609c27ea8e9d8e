"""The translation of a model that is run to show its variables."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.audit import MisreadError, Translation
from torchmis.frontends.bridge import Batched
from torchmis.frontends.families import (
    FAMILIES,
    KnownFamily,
    Shape,
    correlation_factor,
    family_prior,
)
from torchmis.frontends.foreign import Foreign
from torchmis.frontends.naming import naming
from torchmis.frontends.pseudo_priors import Unverified, entry_of
from torchmis.frontends.traced import laws
from torchmis.frontends.traced.laws import peel

_COMPARED = 256  # points
_CONSTANTS = "These `param` sites are held at their present values, and not integrated over: {}."

Point = dict[str, Any]
"""One value for each of some variables, as arrays of the library."""

Site = dict[str, Any]
"""The library's record of one `sample` statement."""


class Latent(NamedTuple):
    """A free variable. Its coordinates are the values of its family, if torch has that."""

    shape: Shape
    family: KnownFamily | None
    is_discrete: bool
    is_summed: bool  # whether the model asks for it to be enumerated
    kind: str
    is_sound: bool  # whether its law is known to be
    is_masked: bool


def is_free(site: Site) -> bool:
    """Whether a statement draws a parameter."""
    return not site["is_observed"] and peel(site["fn"]).kind != "Delta"


def is_data(site: Site) -> bool:
    """Whether it is an observation or a factor. Pyro's derived values look like those."""
    return site["is_observed"] and not site["infer"].get("_deterministic")


def is_masked(site: Site) -> bool:
    """Whether a free variable has no density, or only part of one."""
    mask = site.get("mask")
    hidden = peel(site["fn"]).is_masked or not (mask is None or mask is True)
    # With `obs_mask`, the entries that are masked are never used.
    return hidden and not site["name"].endswith("_unobserved")


def check_proper(site: Site) -> None:
    """Refuse a free variable whose density is not that of a distribution."""
    name, kind, scale = site["name"], peel(site["fn"]).kind, site["scale"]
    if kind == "ImproperUniform":
        raise refusals.improper(name, kind)
    if scale is not None and not (isinstance(scale, int | float) and scale == 1):
        raise refusals.improper(name, "its density is scaled")


class TracedModel(abc.ABC):
    """The translation, given how one library runs a model at a point and over a batch."""

    latents: dict[str, Latent]
    example: dict[str, Site]  # one run's `sample` statements and derived values
    constants: list[str]  # the names of its `param` sites

    @abc.abstractmethod
    def run(self, point: Point, until: str | None = None) -> dict[str, Site]:
        """The sites at a point, at least as far as the one named."""

    @abc.abstractmethod
    def log_likelihood(self, point: Point) -> Any:
        """The log-density of the data, with any enumerated variables summed out."""

    @abc.abstractmethod
    def log_prob(self, site: Site) -> Any:
        """What one site adds to the joint log-density."""

    @abc.abstractmethod
    def batched(
        self, function: Callable[[Point], Sequence[Any]], names: Sequence[str], scalar: bool = False
    ) -> Batched:
        """A function of the variables named, for a batch. It may give just one `scalar`."""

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
    def is_in_the_data(self, name: str) -> bool:
        """Whether an observed value depends on this variable, which then fills a gap."""

    @abc.abstractmethod
    def plates(self, site: Site) -> dict[int, str]:
        """The names of a site's dimensions, by their positions from the left."""

    def read(self, site: Site, whole: bool = False) -> Latent:
        """What kind of variable a site is. If it must be read `whole`, it has no family."""
        law, shape = site["fn"], tuple(site["value"].shape)
        peeled, is_discrete = peel(law), laws.is_discrete(law)
        family = FAMILIES.get(peeled.kind)
        if peeled.kind == "LKJCholesky":
            family = correlation_factor(peeled.core.event_shape[-1])
        family = None if whole or is_masked(site) else family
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
        is_sound = laws.is_sound(peeled.core)
        return Latent(shape, family, is_discrete, is_summed, peeled.kind, is_sound, is_masked(site))

    def value_of(self, site: Site, coordinates: Any) -> Any:
        """The value of a free variable, as the model gets it."""
        latent, coordinates = self.latents[site["name"]], self.as_given(site, coordinates)
        for step in self._transforms(site["fn"], latent.family, latent.is_discrete):
            coordinates = step(coordinates)
        return coordinates

    def coordinates_of(self, site: Site, value: Any) -> Any:
        """The inverse."""
        latent = self.latents[site["name"]]
        for step in reversed(self._transforms(site["fn"], latent.family, latent.is_discrete)):
            value = step.inv(value)
        return value

    def distrust(self, name: str) -> None:
        """Take nothing for granted of this variable's law."""
        self.latents[name] = self.latents[name]._replace(family=None, is_sound=False)

    def translated(self, distrusted: frozenset[str]) -> Translation:
        """The likelihood, the prior, and the way back to the model's names."""
        for name in distrusted:
            self.distrust(name)
        if not any(site["type"] == "sample" and is_data(site) for site in self.example.values()):
            raise refusals.no_data("Pass the observations after the model, for its `obs=`")
        free = [name for name, latent in self.latents.items() if not latent.is_summed]
        if not free:
            raise refusals.no_variables()
        prior = {name: self._prior(name, free[:index]) for index, name in enumerate(free)}
        likelihood = self.batched(lambda point: [self.log_likelihood(point)], free, scalar=True)
        # What is derived may depend on a variable that was summed out, and so has no value.
        derived = {
            name: tuple(site["value"].shape)
            for name, site in self.example.items()
            if len(free) == len(self.latents)
            and name not in free
            and (site["type"] == "deterministic" or not is_data(site))
        }
        names, notes = naming(free, derived)
        if self.constants:
            notes = (*notes, _CONSTANTS.format(", ".join(map(repr, self.constants))))
        trusted = [name for name in free if not isinstance(prior[name], Unverified)]
        # One function serves both, since each one is compiled.
        values = self.batched(partial(self._values, names, trusted), free)
        dims = {name: self._dims(name) for name in names if self.plates(self.example[name])}
        described = Described(
            lambda given: likelihood(given)[0],
            prior,
            present=lambda given: dict(zip(names, values(given), strict=False)),
            notes=notes,
            dims=dims,
        )

        def own(given: dict[str, Tensor]) -> dict[str, Tensor]:
            return dict(zip(trusted, values(given)[len(names) :], strict=True))

        return Translation(described, own, _COMPARED)

    def _transforms(self, law: Any, family: KnownFamily | None, is_discrete: bool) -> list[Any]:
        core, steps, _ = peel(law)
        if family is not None:
            return steps
        return [] if is_discrete else [self.bijection(core), *steps]

    def _prior(self, name: str, earlier: list[str]) -> Any:
        latent, parents = self.latents[name], self.parents(name)
        for parent in parents:
            if parent not in (*earlier, name):
                raise ValueError(
                    f"the prior of {name!r} depends on {parent!r}, which is enumerated or is drawn "
                    "in turn with it. Give it a prior of its own, and combine the two afterwards"
                )
        if latent.is_masked and not self.is_in_the_data(name):
            raise refusals.improper(name, "its density is masked")
        if latent.family is not None:
            parameters = self.batched(partial(self._parameters, name), parents)
            return family_prior(latent.family, latent.shape, parameters)
        # A law that is not known may hide its parents.
        trusted = latent.is_sound and not latent.is_masked
        needs = [*dict.fromkeys((*(parents if trusted else earlier), name))]
        density = self.batched(partial(self._log_density, name), needs)
        variable = Foreign(
            name, latent.shape, density, partial(self.draw, name), latent.is_discrete
        )
        if latent.is_masked:
            return Unverified(variable, needs_measuring=False, is_gap=True)
        return entry_of(variable, trusted)

    def _parameters(self, name: str, point: Point) -> list[Any]:
        peeled, latent = peel(self.run(point, name)[name]["fn"]), self.latents[name]
        if peeled.kind != latent.kind or latent.family is None:
            raise MisreadError(name)
        return [getattr(peeled.core, parameter) for parameter in latent.family.ranks]

    def _log_density(self, name: str, point: Point) -> list[Any]:
        terms = self._terms(self.run(point, name)[name], point[name])
        return [terms if self.latents[name].is_discrete else terms.sum()]

    def _terms(self, site: Site, coordinates: Any) -> Any:
        """The library's log-density of a variable's coordinates."""
        core, latent = peel(site["fn"]).core, self.latents[site["name"]]
        if latent.is_masked:
            total = self.log_prob(site)
            for step in self._transforms(site["fn"], None, latent.is_discrete):
                before, coordinates = coordinates, step(coordinates)
                total = total + step.log_abs_det_jacobian(before, coordinates).sum()
            return total
        if latent.family is None and latent.is_discrete:
            return self.log_masses(core, self.as_given(site, coordinates))
        if latent.family is not None:
            return core.log_prob(self.as_given(site, coordinates))
        bijection = self.bijection(core)
        value = bijection(coordinates)
        return core.log_prob(value).sum() + bijection.log_abs_det_jacobian(coordinates, value).sum()

    def log_masses(self, law: Any, value: Any) -> Any:
        """Of whole numbers, which may lie outside the support."""
        return law.log_prob(value)

    def as_given(self, site: Site, coordinates: Any) -> Any:
        """In the type that the model expects."""
        return coordinates

    def _values(self, names: list[str], trusted: list[str], point: Point) -> list[Any]:
        sites = self.run(point)
        densities = [self._terms(sites[name], point[name]).sum() for name in trusted]
        return [sites[name]["value"] for name in names] + densities

    def _dims(self, name: str) -> list[str]:
        site = self.example[name]
        plates, rank = self.plates(site), len(site["value"].shape)
        return [plates.get(axis, f"{name}_dim_{axis}") for axis in range(rank)]

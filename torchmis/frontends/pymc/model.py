"""A PyMC model, read from its graph. Its data are taken as they are at that moment."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
import torch
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from torch import Tensor

from torchmis.bayes.described import Described
from torchmis.frontends import refusals
from torchmis.frontends.audit import DATA, Translation
from torchmis.frontends.bridge import Batched
from torchmis.frontends.families import KnownFamily, Shape, correlation_factor, family_prior
from torchmis.frontends.foreign import Foreign
from torchmis.frontends.naming import naming
from torchmis.frontends.pseudo_priors import Unverified, entry_of
from torchmis.frontends.pymc import cuts, families
from torchmis.frontends.pymc.graphs import (
    as_written,
    batched,
    simplified,
    substituted,
    without_compiler,
)
from torchmis.ops.seeding import fresh_seed
from torchmis.priors.cuts import Cut

_COMPARED = 16  # points
_POTENTIALS = "Potentials count as likelihood, as in PyMC's sample_smc: {}."


class PyMCModel:
    """Each variable in turn becomes an entry of the prior, and an expression of its coordinates."""

    def __init__(self, model: Any, distrusted: frozenset[str] = frozenset()) -> None:
        self.model, self.distrusted = model, distrusted
        self.densities: dict[str, Any] = {}  # PyMC's own, of the variables that torch draws
        self.inputs: dict[str, Any] = {}
        self.prior: dict[str, Any] = {}
        self.cuts: dict[str, Any] = {}
        self.notes: list[str] = []
        everything = [*model.basic_RVs, *model.potentials, *model.deterministics]
        for variable in everything:
            if not isinstance(variable.type, pt.TensorType):
                raise ValueError(
                    f"{variable.name!r} comes from the experimental pymc.dims, which is not "
                    "handled. Write it with PyMC's ordinary distributions and `dims=`"
                )
        observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
        self.known: dict[Any, Any] = {
            shared: pt.constant(shared.get_value())
            for shared in ancestors(everything + observed)
            if isinstance(shared, SharedVariable) and isinstance(shared.type, pt.TensorType)
        }
        for variable, data in zip(model.observed_RVs, observed, strict=True):
            self.known[variable] = self._filled([pt.as_tensor(data)])[0]

    @without_compiler()
    def translated(self) -> Translation:
        """The likelihood, the prior, and the way back to the model's names."""
        model = self.model
        if not model.observed_RVs and not model.potentials:
            raise refusals.no_data("Give a variable `observed=`")
        if not model.free_RVs:
            raise refusals.no_variables()
        for variable in model.free_RVs:
            self.known[variable] = self._add(variable)
        own = self.densities | {DATA: self._log_likelihood()}
        likelihood, cut = self._batched([own[DATA]]), None
        reference = as_written(self.inputs, list(own.values()))
        if self.cuts:
            allowed = self._batched([pt.all([*self.cuts.values()])])
            cause = f"the transform of {', '.join(map(repr, self.cuts))}"
            cut = Cut(lambda given: allowed(given)[0], cause)
        if model.potentials:
            self.notes.append(_POTENTIALS.format(", ".join(repr(p.name) for p in model.potentials)))
        derived = {
            part.name: _shape(self._filled([part])[0], self.inputs) for part in model.deterministics
        }
        names, notes = naming([variable.name for variable in model.free_RVs], derived)
        values = self._batched(self._filled([model[name] for name in names]))
        dims = {name: _dims(model, name) for name in names if name in model.named_vars_to_dims}
        described = Described(
            lambda given: likelihood(given)[0],
            self.prior,
            present=lambda given: dict(zip(names, values(given), strict=True)),
            cut=cut,
            notes=(*self.notes, *notes),
            dims=dims,
            coords={
                name: labels
                for name, labels in model.coords.items()
                if labels is not None and any(name in used for used in dims.values())
            },
        )
        return Translation(
            described, lambda given: dict(zip(own, reference(given), strict=True)), _COMPARED
        )

    def _filled(self, graphs: Sequence[Any]) -> list[Any]:
        """In terms of the coordinates and the data."""

        def in_its_type(old: Any) -> Any:
            return old.type.filter_variable(self.known[old].astype(old.dtype))

        return substituted(graphs, in_its_type, self.known)

    def _law(self, variable: Any) -> Any:
        """The variable, given the values of its parents."""
        node = variable.owner
        return node.clone_with_new_inputs(self._filled(node.inputs)).outputs[variable.index]

    def _batched(self, outputs: Sequence[Any]) -> Batched:
        return batched(self.inputs, outputs, next(iter(self.inputs)), loops=DATA in self.distrusted)

    def _add(self, variable: Any) -> Any:
        name, law = variable.name, self._law(variable)
        if isinstance(law.owner.op, PartialObservedRV):
            return self._add_gaps(name, law)
        kind = type(law.owner.op).__name__
        if kind in ("FlatRV", "HalfFlatRV", "ICARRV"):
            raise refusals.improper(name, kind.removesuffix("RV"))
        shape, transform = _shape(law, self.inputs), self.model.rvs_to_transforms[variable]
        cut = cuts.cut_of(name, law, transform)
        ordered = cut is not None and cuts.is_sorting(law, transform, shape)
        value = self._add_law(name, law, shape, ordered)
        if ordered:
            self.notes.append(cuts.SORTED.format(name=name, size=shape[-1]))
            return value if cuts.ascends(transform) else value[..., ::-1]
        if cut is not None:
            self.cuts[name] = cut(value)
        return value

    def _add_law(self, name: str, law: Any, shape: Shape, ordered: bool = False) -> Any:
        """PyMC's constants for the LKJ laws are wrong, so those are rebuilt from torch's."""
        kind, arguments = type(law.owner.op).__name__, law.owner.inputs
        if kind == "LKJCorrRV" and len(shape) == 1:
            factor = self._add_factor(name, *arguments[2:])
            return (factor @ factor.T)[np.triu_indices(factor.type.shape[0], 1)]
        if kind == "LKJCorrRV" and law.owner.op.ndim_supp == len(shape) == 2:  # since PyMC 6
            return self._add_factor(name, *arguments[2:])
        if kind == "_LKJCholeskyCovRV" and len(shape) == 1:
            factor, scales = self._add_factor(name, *arguments[1:3]), arguments[3]
            scales = self._add_law(f"{name}'s deviations", scales, factor.type.shape[:1])
            if not cuts.is_positive(arguments[3]):
                self.cuts[name] = (scales > 0).all()
            return (scales[:, None] * factor)[np.tril_indices(factor.type.shape[0])]
        if kind == "CensoredRV":  # which has atoms, and so no density
            return pt.clip(self._add_law(name, arguments[0], shape), *arguments[1:3])
        if name in self.distrusted or (known := families.read(law)) is None:
            return self._add_foreign(name, law, shape)
        value = self._add_family(name, *known, shape, law.dtype, ordered)
        if not ordered:
            self.densities[name] = pymc.logp(law, value).sum()
        return value

    def _add_gaps(self, name: str, law: Any) -> Any:
        """Their density is part of that of the data around them."""
        shape, earlier = _shape(law, self.inputs), dict(self.inputs)
        value = self._input(name, law.dtype, shape)
        flat = Batched((*earlier, name), lambda *parts: [torch.zeros(len(parts[0]))])
        draw = _Sampler(law, lambda drawn: drawn, earlier, resizable=False)
        variable = Foreign(name, shape, flat, draw, not law.dtype.startswith("float"))
        self.prior[name] = Unverified(variable, needs_measuring=False, is_gap=True)
        return value

    def _input(self, name: str, dtype: str, shape: Shape) -> Any:
        """It has no name, since PyTensor would try to read one as a dtype."""
        self.inputs[name] = pt.tensor(dtype=dtype, shape=shape)
        return self.inputs[name]

    def _add_factor(self, name: str, size: Any, eta: Any) -> Any:
        count = int(batched({}, [size])({})[0])
        return self._add_family(name, correlation_factor(count), [eta], (count, count), "float64")

    def _add_family(
        self,
        name: str,
        family: KnownFamily,
        parameters: list[Any],
        shape: Shape,
        dtype: str,
        ordered: bool = False,
    ) -> Any:
        self.prior[name] = family_prior(family, shape, batched(self.inputs, parameters), ordered)
        return self._input(name, dtype, shape)

    def _add_foreign(self, name: str, law: Any, shape: Shape) -> Any:
        transform, arguments = cuts.unconstraining(law), law.owner.inputs
        is_discrete = not law.dtype.startswith("float")

        def unconstrained(value: Any) -> Any:
            return value if transform is None else transform.forward(value, *arguments)

        shape = _shape(unconstrained(pt.zeros(shape)), self.inputs)
        value = coordinates = self._input(name, law.dtype, shape)
        try:
            if transform is None:
                log_density = pymc.logp(law, value)
            else:
                value = transform.backward(coordinates, *arguments)
                log_jacobian = transform.log_jac_det(coordinates, *arguments)
                log_density = pymc.logp(law, value).sum() + log_jacobian.sum()
        except NotImplementedError as error:
            raise ValueError(f"PyMC has no density for {name!r}. Give it a `logp`") from error
        if is_discrete and log_density.ndim < len(shape):
            raise refusals.coupled(name)
        draw = _Sampler(law, unconstrained, self.inputs)
        density = batched(self.inputs, [log_density], name)
        variable = Foreign(name, shape, density, draw, is_discrete)
        self.prior[name] = entry_of(
            variable, families.is_sound(law) and name not in self.distrusted
        )
        return value

    def _log_likelihood(self) -> Any:
        model, terms = self.model, {}
        for variable in model.observed_RVs:
            law, value = self._law(variable), self.known[variable]
            if isinstance(law.owner.op, PartialObservedRV):
                (law, mask), gaps = law.owner.inputs[:2], self.known[variable.owner.outputs[1]]
                blank = pt.zeros(_shape(law, self.inputs), law.dtype)
                value = blank[mask].set(gaps)[~mask].set(value)
            try:
                terms[variable.name] = pymc.logp(law, value).sum()
            except NotImplementedError as error:
                raise ValueError(f"PyMC has no density for {variable.name!r}: {error}") from error
        for potential in model.potentials:
            terms[potential.name] = self._filled([potential])[0].sum()
        for name, term in terms.items():
            if find_rng_nodes([term]) and find_rng_nodes(simplified([term])):
                raise refusals.subsampled(name)
        return sum(terms.values())


class _Sampler:
    """Draws of a variable's coordinates: in one call, or one at a time if it has parents."""

    def __init__(
        self,
        law: Any,
        unconstrained: Callable[[Any], Any],
        inputs: dict[str, Any],
        resizable: bool = True,
    ) -> None:
        self.resizable = resizable
        self.law, self.unconstrained, self.inputs = law, unconstrained, dict(inputs)
        self._compiled = functools.cache(self._compile)

    def __call__(self, parents: dict[str, Tensor], size: int) -> Tensor:
        function, generators = self._compiled(tuple(parents))
        reseed_rngs(generators, fresh_seed())
        if not parents:
            found = function(size) if self.resizable else [function(1) for _ in range(size)]
            return torch.from_numpy(np.array(found))
        columns = [part.numpy().astype(self.inputs[name].dtype) for name, part in parents.items()]
        return torch.from_numpy(np.stack([function(*row) for row in zip(*columns, strict=True)]))

    def _compile(self, parents: tuple[str, ...]) -> tuple[Callable[..., Any], list[Any]]:
        size = pt.lscalar()
        one = parents or not self.resizable
        law = self.law if one else change_dist_size(self.law, (size,), expand=True)
        draws = self.unconstrained(law)
        # The model's own generators stay as they were.
        fresh = {old: pytensor.shared(np.random.default_rng()) for old in find_rng_nodes([draws])}
        inputs = [self.inputs[name] for name in parents] or [size]
        # A parent may cancel from the density, as in 0 * parent, and stay in this graph.
        idle = {old: pt.ones(old.type.shape, old.dtype) for old in self.inputs.values()}
        new = fresh | {old: ones for old, ones in idle.items() if old not in inputs}
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        with without_compiler():
            draws = substituted([draws], new.__getitem__, new)[0]
            function = pymc.pytensorf.compile(inputs, draws, **options)
        return function, list(fresh.values())


def _shape(variable: Any, inputs: dict[str, Any]) -> Shape:
    if None not in variable.type.shape:
        return variable.type.shape
    function = batched(inputs, [variable.shape])
    blanks = {name: torch.zeros(1, *inputs[name].type.shape) for name in function.names}
    return tuple(function(blanks)[0].flatten().tolist())


def _dims(model: Any, name: str) -> list[str]:
    named = model.named_vars_to_dims[name]
    return [f"{name}_dim_{axis}" if dim is None else dim for axis, dim in enumerate(named)]

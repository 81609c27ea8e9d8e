"""A Bambi model, by way of the PyMC model that it builds."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.bayes.described import Described


def described(model: Any, from_pymc: Callable[[Any], Described]) -> Described:
    """With Bambi's own intercepts, and a note on the priors that it scales to the data."""
    model = copy.copy(model)
    if not model.built:
        model.build()
    inner, notes = from_pymc(model.backend.model), []
    if scaled := ", ".join(map(repr, _scaled_to_the_data(model))):
        notes.append(
            f"Bambi's default priors depend on the data for {scaled}, and so does Z. For a Bayes "
            "factor, pass priors of your own."
        )

    def present(values: Any) -> dict[str, Tensor]:
        shown: Any = inner.present(values)
        return shown | _intercepts(model, shown)

    return dataclasses.replace(inner, present=present, notes=(*inner.notes, *notes))


def _scaled_to_the_data(model: Any) -> list[str]:
    if not model.auto_scale:
        return []
    family = type(model.family).__name__
    parent = model.backend.components[model.family.likelihood.parent].component
    on_odds = family in ("Bernoulli", "Binomial") and model.family.link["p"].name in (
        "logit",
        "probit",
    )
    by_response = family in ("Gaussian", "StudentT")
    common = [term for term in parent.common_terms.values() if not (on_odds and term.categorical)]
    terms = [*common, *parent.group_specific_terms.values()]
    if parent.intercept_term is not None and not on_odds and (by_response or common):
        terms.insert(0, parent.intercept_term)
    names = [term.name for term in terms if getattr(term.prior, "auto_scale", False)]
    noise = model.backend.constant_components.get("sigma" if by_response else "kappa")
    is_scaled = by_response or family == "VonMises"
    if is_scaled and noise is not None and getattr(noise.component.prior, "auto_scale", False):
        names.append(noise.component.name)
    return names


def _intercepts(model: Any, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Bambi puts the prior on the intercept of centred predictors, and reports the plain one."""
    found = {}
    for built in model.backend.distributional_components.values():
        intercept, common = built.component.intercept_term, built.component.common_terms
        if intercept is None or not common or not model.center_predictors:
            continue
        centred = values[name := intercept.alias or intercept.name]
        shape = (len(centred), -1, centred[0].numel())
        grads = [values[term.alias or term.name].reshape(shape) for term in common.values()]
        means = torch.tensor(built.design_matrix_without_intercept.mean(0)).to(centred)
        found[name] = centred - (means @ torch.cat(grads, 1)).view_as(centred)
        found[f"{name}_centered"] = centred
    return found

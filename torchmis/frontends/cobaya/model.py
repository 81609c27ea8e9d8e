"""A Cobaya model as a `Described`. Under MPI, every process evaluates a part of each batch."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from cobaya import mpi
from cobaya.model import LogPosterior
from torch import Tensor

from torchmis.bayes.described import Described, describe
from torchmis.frontends import refusals
from torchmis.frontends.measured import Measured
from torchmis.priors.space import Space
from torchmis.running.blackbox import BlackBox

_STARTS = 8
_REACH, _HALVINGS = 4.0, 48  # the first step, in standard coordinates, and how many follow


class CobayaModel:
    """A point's blob is its log priors, its log-likelihoods and its derived parameters."""

    def __init__(self, model: Any) -> None:
        self.model, self.calls, self.zeros = model, 0, 0
        self.ends = np.cumsum([len(model.prior), len(model.likelihood)])
        self.width = self.ends[-1] + len(model.parameterization.derived_params())

    def described(self, costly: bool) -> Described:
        """External priors join the likelihood, and their mass is divided out."""
        if not (laws := list(self.model.prior.pdf)):
            raise refusals.no_variables()
        whole = describe(BlackBox(self._batch, vectorized=True, blobs=True, costly=costly), laws)
        whole = dataclasses.replace(whole, starts=partial(self._references, whole.present))
        if not (names := ", ".join(map(repr, self.model.prior.external))):
            return whole
        cause, external = f"the external prior {names}", BlackBox(self._external)
        cut = Measured(None, cause, alone=describe(external, laws))

        def prior_part(values: Any) -> Tensor:
            return external(whole.present(values))

        return dataclasses.replace(whole, cut=cut, prior_part=prior_part)

    def posterior_in(self, blob: torch.Tensor) -> Any:
        """What Cobaya stores of a point."""
        priors, likelihoods, derived = (part.tolist() for part in np.split(blob.numpy(), self.ends))
        return LogPosterior(logpriors=priors, loglikes=likelihoods, derived=derived)

    def serve(self) -> None:
        """What the other processes do, until the first dismisses them."""
        while (points := mpi.scatter(None)) is not None:
            mpi.gather(self._blobs(points))

    def dismiss(self) -> None:
        """See `serve`."""
        mpi.scatter([None] * mpi.size())

    def _references(self, present: Callable[[Any], Any], space: Space) -> Tensor | None:
        """The coordinates of a few draws of `ref`, by bisection."""
        prior, random = self.model.prior, np.random.default_rng(0)
        if all(ref is np.nan for ref in prior.ref_pdf):
            return None
        options = {"warn_if_no_ref": False, "random_state": random}
        values = torch.tensor(np.array([prior.reference(**options) for _ in range(_STARTS)]))
        x = torch.zeros_like(values)
        for halving in range(_HALVINGS):
            x += _REACH / 2**halving * (values - present(space.decode(x)[0])).sign()
        return x

    def _batch(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = mpi.gather(self._blobs(mpi.scatter(np.array_split(points, mpi.size()))))
        for part in parts:
            if isinstance(part, Exception):
                raise part
        blobs = np.concatenate(parts)
        priors, likelihoods, _ = np.split(blobs, self.ends, 1)
        allowed = priors.sum(1) > -math.inf
        self.calls += int(allowed.sum())
        self.zeros += int(np.isneginf(likelihoods[allowed]).any(1).sum())
        return priors[:, 1:].sum(1) + likelihoods.sum(1), blobs

    def _blobs(self, points: np.ndarray) -> np.ndarray | Exception:
        """An error is handed to the first process, which would otherwise wait for ever."""
        blobs = np.full((len(points), self.width), -math.inf)
        try:
            for blob, point in zip(blobs, points, strict=True):
                found = self.model.logposterior(point)
                values = [*found.logpriors, *found.loglikes, *self._numbers(found.derived)]
                blob[: len(values)] = values
        except Exception as error:
            return error if mpi.is_main_process() else RuntimeError(repr(error))
        return blobs

    def _numbers(self, derived: list[Any]) -> list[float]:
        for name, value in zip(self.model.parameterization.derived_params(), derived, strict=False):
            if np.size(value) != 1:
                raise ValueError(
                    f"the derived parameter {name!r} is an array, which Cobaya's sample cannot "
                    "hold. Give it `derived: False`"
                )
        return [np.asarray(value, float).item() for value in derived]

    def _external(self, point: np.ndarray) -> float:
        return float(np.sum(self.model.logpriors(point)[1:]))

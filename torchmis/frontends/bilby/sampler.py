"""`bilby.run_sampler(..., sampler="torchmis")`, found through the entry point `bilby.samplers`."""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from bilby.core.likelihood import _safe_likelihood_call
from bilby.core.prior import JointPrior
from bilby.core.sampler import base_sampler
from bilby.core.utils import logger, random
from torch import Tensor

from torchmis.bayes.described import UnitCube, describe
from torchmis.bayes.evidence import evidence
from torchmis.frontends import refusals
from torchmis.priors.cuts import Cut
from torchmis.results.result import Result
from torchmis.running.blackbox import BlackBox

_PASSED_ON = ("tolerance", "max_calls", "max_seconds", "effort", "nan", "progress")


class Torchmis(base_sampler.Sampler):
    """`evidence` as a bilby sampler.

    It takes `tolerance`, `max_calls`, `max_seconds`, `effort`, `nan`, `progress` and `seed` as
    `evidence` does. It saves its work in `outdir` until it is done: for good if `check_point=True`,
    and never if `False`. `resume=False` starts afresh.
    `meta_data["torchmis"]` of the result has `reliable` and `warnings`.
    """

    pool: Any
    sampler_name = "torchmis"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "tolerance": 0.01,
        "max_calls": None,
        "max_seconds": None,
        "effort": 1.0,
        "nan": "raise",
        "progress": None,
        "seed": None,
        "pool": None,
        "costly": True,
        "check_point": None,
        "resume": True,
    }

    def run_sampler(self) -> Any:
        """Fill in bilby's result."""
        if not self.ndim:
            raise refusals.no_variables()
        self._check_proper()
        users_pool = self.kwargs["pool"]
        self._setup_pool()
        try:
            found = self._evidence(_log_likelihood if users_pool is None else self._portable())
        finally:
            if users_pool is None and self.pool is not None:
                self.pool.terminate()
            self.pool = self.kwargs["pool"] = None
        for text in found.warnings:
            logger.warning(text)
        if not found.reliable:
            logger.warning("This evidence is NOT RELIABLE.")
        return self._filled(found)

    def write_current_state_and_exit(self, signum: Any = None, frame: Any = None) -> None:
        """`evidence` saves its work as the exception passes. Schedulers retry on this status."""
        raise SystemExit(self.exit_code)

    @classmethod
    def get_expected_outputs(cls, outdir: Any = None, label: Any = None) -> tuple[list, list]:
        """The files and the folders that a job scheduler should keep."""
        return [str(Path(outdir) / f"{label}_torchmis{kind}.pt") for kind in ("", "_resume")], []

    @base_sampler.signal_wrapper
    def _evidence(self, log_likelihood: Any) -> Result:
        cube = UnitCube(self._rescale, self.ndim, vectorized=True)
        box = BlackBox(log_likelihood, pool=self.pool, blobs=True, costly=self.kwargs["costly"])
        model = describe(box, cube)
        if constraints := ", ".join(map(repr, self.constraint_parameter_keys)):
            cause = f"the constraint on {constraints}"
            cut = Cut(self._meets_constraints, cause, shown=cube)
            model = dataclasses.replace(model, log_likelihood=box, cut=cut)
        lasting, passing = self.get_expected_outputs(self.outdir, self.label)[0]
        checkpoint = Path(lasting if self.kwargs["check_point"] else passing)
        seed, saves = self.kwargs["seed"], self.kwargs["check_point"] is not False
        if saves and not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        if seed is None and not (saves and checkpoint.exists() and checkpoint.stat().st_size):
            seed = int(random.rng.integers(2**31))
        options = {name: self.kwargs[name] for name in _PASSED_ON}
        found = evidence(model, seed=seed, checkpoint=checkpoint if saves else None, **options)
        is_done = found.reliable and found.std_error <= options["tolerance"]
        if is_done and self.kwargs["check_point"] is None:
            checkpoint.write_bytes(b"")  # which frees the label; a scheduler still expects a file
        return found

    def _portable(self) -> Any:
        """For workers that bilby did not start, which have no copy of the likelihood."""
        held = (self.likelihood, self.priors, self.search_parameter_keys)
        return _Likelihood(base_sampler._SamplingContainer(*held, self.use_ratio, self.parameters))

    def _rescale(self, u: np.ndarray) -> np.ndarray:
        keys, priors = self.search_parameter_keys, self.priors
        coupled = (
            hasattr(priors[key], "condition_func") or isinstance(priors[key], JointPrior)
            for key in keys
        )
        if any(coupled):  # bilby rescales a batch of these wrongly
            return np.array([self._rescale_one(point) for point in u], dtype=float)
        columns = [priors[key].rescale(column) for key, column in zip(keys, u.T, strict=True)]
        return np.array(columns, dtype=float).reshape(len(keys), len(u)).T

    def _rescale_one(self, point: np.ndarray) -> list[float]:
        """bilby's own `rescale` hands out a joint prior's values in the order of the dict."""
        keys, priors, found = self.search_parameter_keys, self.priors, {}
        ranks = dict(zip(keys, point, strict=True))
        for key in getattr(priors, "sorted_keys_without_fixed_parameters", None) or list(keys):
            prior = priors[key]
            if key in found or key not in ranks:
                continue
            if isinstance(prior, JointPrior):
                values = prior.dist.rescale(np.array([ranks[name] for name in prior.dist.names]))
                fresh = dict(zip(prior.dist.names, np.ravel(values), strict=True))
            else:
                needed = (
                    priors.get_required_variables(key) if hasattr(prior, "condition_func") else {}
                )
                fresh = {key: prior.rescale(ranks[key], **needed)}
            for name, value in fresh.items():
                found[name] = priors[name].least_recently_sampled = np.asarray(value).real.item()
        return [found[key] for key in keys]

    def _check_proper(self) -> None:
        with np.errstate(all="ignore"):
            values = self._rescale(np.linspace(0.1, 0.9, 5)[:, None].repeat(self.ndim, 1))
        for key, column in zip(self.search_parameter_keys, values.T, strict=True):
            if not np.isfinite(column).all():
                raise refusals.improper(key, "its quantiles are not finite")

    def _meets_constraints(self, values: Any) -> Tensor:
        # bilby sizes its answer by the first entry, and may turn a fixed one back into a number.
        sample = dict(zip(self.search_parameter_keys, values.numpy(force=True).T, strict=True))
        fixed = {key: value for key, value in self.parameters.items() if key not in sample}
        sample |= {key: np.full(len(values), value) for key, value in fixed.items()}
        return torch.as_tensor(np.asarray(self.priors.evaluate_constraints(sample)) > 0)

    def _filled(self, found: Result) -> Any:
        result, keys = self.result, self.search_parameter_keys
        result.log_evidence, result.log_evidence_err = found.log_z, found.std_error
        result.num_likelihood_evaluations = found.num_calls
        result.meta_data["torchmis"] = found.scalars()
        if not isinstance(found.blobs, Tensor):
            raise ValueError(f"the likelihood was zero at all {found.num_calls} points tried")
        samples, log_likelihood = np.asarray(found.samples), found.blobs.numpy()
        weights = found.log_weights.softmax(0).numpy()
        result.nested_samples = pd.DataFrame(samples, columns=keys).assign(
            weights=weights, log_likelihood=log_likelihood
        )
        result.information_gain = float(weights @ log_likelihood.clip(-1e300) - found.log_z)
        # As many equally weighted draws as the weighted ones are worth.
        indexed = dataclasses.replace(found, samples=torch.arange(len(samples)))
        rows = np.asarray(indexed.resample(max(1, int(1 / (weights @ weights))), found.seed))
        result.samples, result.log_likelihood_evaluations = samples[rows], log_likelihood[rows]
        return result


@dataclasses.dataclass
class _Likelihood:
    """The log-likelihood of one point, and again as its blob."""

    held: Any

    def __call__(self, theta: np.ndarray) -> tuple[float, float]:
        held = self.held
        parameters = held.parameters | dict(zip(held.search_parameter_keys, theta, strict=True))
        value = float(_safe_likelihood_call(held.likelihood, parameters, held.use_ratio))
        return value, value


def _log_likelihood(theta: np.ndarray) -> tuple[float, float]:
    return _Likelihood(base_sampler._sampling_convenience_dump)(theta)

"""What `estimate` and `evidence` return."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.estimators.findings import Finding, failures
from torchmis.ops.checks import kind_of, whole_number
from torchmis.ops.counting import invert_cumulative, systematic_indices
from torchmis.ops.seeding import derive_seed, seeded
from torchmis.ops.shapes import (
    Batch,
    align,
    columns_of,
    first_entry,
    indices_of,
    map_batch,
    rows_of,
)
from torchmis.results import labels, storage
from torchmis.results.arviz_export import to_inference_data
from torchmis.results.curve import Curve
from torchmis.results.outskirts import LookFurther, Outskirts, moved_weight, wider_support
from torchmis.results.printing import place, printed
from torchmis.results.reweighting import log_ratios_at, reweighted
from torchmis.results.table import Table

_CHUNK = 8192
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


class Mode(NamedTuple):
    """A separate mode: its share of Z, and its highest point in the user's parameters."""

    share: float
    location: Batch

    def __str__(self) -> str:
        return f"{self.share:.2%} at {place(self.location)}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate of log Z with its error bar, its diagnostics and a weighted sample.

    Attributes:
        log_z: the log of the mean of the R estimates of Z.
        std_error: the standard error of `log_z`.
        replicate_log_z: `[R]`, the log of each estimate.
        ess: the mean effective sample size of one replicate, not that of the whole sample.
        pareto_k: the shape of the weights' tail. Above 0.7 is bad; `inf` if too few to fit.
        k_eff: the mean number of distinct labels in one replicate.
        num_calls: the points at which the user's function was evaluated, pilots included.
        num_nan: how many of those gave NaN, under `nan="zero"`.
        num_samples: N.
        reliable: false if any check failed. True is no proof: see docs/diagnostics.md.
        warnings: what is wrong, and what to try.
        seed: the seed that repeats this result.
        estimator: the name of the estimator's class.
        trace: for annealing, `"temperature"`, `"ess"` and `"acceptance"`, each `[T]`.
        samples: the points kept, in the form that the user's function gets.
        log_weights: their unnormalised log-weights.
        modes: for `evidence`, the separate modes, heaviest first.
        num_batches: for `evidence`, the batches of calls that had to follow one another.
        replicate_k_eff: `[R]`, the distinct labels in each replicate.
        blobs: the extras that a `BlackBox` with `blobs=True` gave at `samples`.
        dims: for a model of another library, the names of each variable's dimensions.
        coords: the labels along those dimensions.
        structure: what `evidence` saw in the model: a hierarchy, or an unconstrained component.
        curve: for annealing on the geometric path, log Z and its gradients at each temperature.
        bounds: for `partition_function` with `target_draws`, a lower and an upper one on log Z.
        log_likelihoods: for `evidence`, those of `samples`. `None` if they are not known.
        origins: the replicate that each of `samples` comes from, if that is known.
        bias_allowance: the part of `std_error`, in quadrature, that allows for mass in the tails or
            in light modes. It is no Monte Carlo error. `None` if there is none.
        outskirts: for `reweight`, what `evidence` saw where it drew no samples.
        look_further: for `reweight` too. It holds the likelihood, and is never saved or pickled.
    """

    log_z: float
    std_error: float
    replicate_log_z: Tensor
    ess: float
    pareto_k: float
    k_eff: float
    num_calls: int
    num_nan: int
    num_samples: int
    reliable: bool
    warnings: list[str]
    seed: int
    estimator: str
    trace: dict[str, Tensor]
    samples: Batch
    log_weights: Tensor
    modes: list[Mode] = dataclasses.field(default_factory=list)
    num_batches: int | None = None
    replicate_k_eff: Tensor | None = None
    blobs: Batch | None = None
    dims: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    structure: str | None = None
    curve: Curve | None = None
    bounds: tuple[float, float] | None = None
    log_likelihoods: Tensor | None = None
    origins: Tensor | None = None
    bias_allowance: float | None = None
    outskirts: Outskirts | None = None
    look_further: LookFurther | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"look_further": None}

    def __repr__(self) -> str:
        return (
            f"Result(log_z={self.log_z:.4f}, std_error={self.std_error:.2g}, "
            f"reliable={self.reliable})"
        )

    def __str__(self) -> str:
        return printed(self)

    def scalars(self) -> dict[str, Any]:
        """The fields that are not tensors, and the number of replicates."""
        plain = int | float | str | list
        found = {name: value for name, value in vars(self).items() if isinstance(value, plain)}
        del found["modes"]
        found |= {} if self.bounds is None else {"bounds": list(self.bounds)}
        return found | {"replicates": len(self.replicate_log_z)}

    def with_findings(self, findings: list[Finding], **changes: Any) -> "Result":
        """With their warnings, those that failed first, and with these fields changed."""
        failed = [finding.text for finding in failures(findings)]
        notes = [finding.text for finding in findings if not (finding.failed or finding.allowance)]
        verdict: dict[str, Any] = {
            "reliable": self.reliable and not failed,
            "warnings": failed + self.warnings + notes,
        }
        return dataclasses.replace(self, **verdict | changes)

    @property
    def information(self) -> float:
        """The divergence of the posterior from the prior, in nats."""
        if self.log_likelihoods is None:
            raise ValueError(
                "this result has no log_likelihoods, which the information needs. It was saved in "
                "an older format, was reweighted, or comes from a call that cannot tell the "
                "likelihood from the prior. Run evidence again; for Stan, pass prior_data"
            )
        return float(self._weights() @ self.log_likelihoods) - self.log_z

    def reweight(self, log_ratio: Callable[[Any], Any]) -> "Result":
        """The result under another prior or further data, with its own error and `reliable`.

        `log_ratio` takes what the likelihood takes, and gives the log of the new prior over the
        old, or the log-likelihood of the new data. It is flagged if weight moves to where the run
        drew no samples.
        """
        self._weights()
        log_ratios = log_ratios_at(log_ratio, self.samples)
        sizes = (self.origins, len(self.replicate_log_z), self.std_error)
        found = reweighted(self.log_weights, log_ratios, *sizes)
        kept = indices_of(log_ratios > -math.inf)
        error, outskirts = math.sqrt(self.std_error**2 + found.variance), self.outskirts
        best = rows_of(self.samples, self.log_weights.argmax()[None])
        seen = [self.samples] if outskirts is None else [self.samples, outskirts.points]
        findings = found.findings or wider_support(log_ratio, best, seen)
        if outskirts is not None and not findings:
            arguments = (self.look_further, log_ratio, found.gain, error)
            outskirts, findings = moved_weight(outskirts, *arguments)
        return self.with_findings(
            findings,
            log_z=self.log_z + found.gain,
            std_error=error,
            outskirts=outskirts,
            look_further=None,
            replicate_log_z=self.replicate_log_z + found.replicate_gains,
            ess=self.ess * found.ess_ratio,
            pareto_k=found.pareto_k,
            samples=rows_of(self.samples, kept),
            log_weights=(self.log_weights + log_ratios)[kept],
            blobs=None if self.blobs is None else rows_of(self.blobs, kept.cpu()),
            origins=None if self.origins is None else self.origins[kept],
            modes=[],
            curve=None,
            bounds=None,
            log_likelihoods=None,
        )

    def summary(self) -> Table:
        """The mean, deviation and quantiles of each parameter under the normalised target."""
        weights, rows = self._weights(), {}
        for name, column in columns_of(self.samples).items():
            column = column.double()
            values, order = column.sort()
            mean, below = weights @ column, weights[order].cumsum(0)
            deviation = (weights @ (column - mean).square()).sqrt()
            index = torch.searchsorted(below, below.new_tensor(list(_QUANTILES.values())))
            found = [
                float(mean),
                float(deviation),
                *values[index.clamp(max=len(values) - 1)].tolist(),
            ]
            rows[name] = dict(zip(("mean", "sd", *_QUANTILES), found, strict=True))
        notes = () if self.reliable else ("NOT RELIABLE: see the result's warnings.",)
        return Table(rows, dict.fromkeys(("mean", "sd", *_QUANTILES), ".5g"), notes)

    def expectation(self, fn: Callable[[Any], Any]) -> Any:
        """The mean of `fn` under the normalised target.

        `fn` maps a batch of points to `[B, ...]`, or to a dict of such tensors.
        """
        weights = self._weights()
        total = None
        for start in range(0, len(weights), _CHUNK):
            rows = slice(start, start + _CHUNK)
            values = fn(map_batch(torch.clone, rows_of(self.samples, rows)))
            part = map_batch(lambda value, at=rows: _weighted_sum(weights[at], value), values)
            total = part if total is None else map_batch(torch.add, total, part)
        return map_batch(_in_dtype_of, total, values)

    def resample(self, n: int, seed: int | None = None) -> Batch:
        """`n` equally weighted draws from the normalised target, with replacement."""
        size, weights = whole_number("n", n), self._weights()
        stream = contextlib.nullcontext()
        with stream if seed is None else seeded(derive_seed(seed, "resample"), weights.device):
            quantiles = torch.rand(size, dtype=torch.float64, device=weights.device)
        return rows_of(self.samples, invert_cumulative(weights.cumsum(0), quantiles))

    def to_state(self) -> dict[str, Any]:
        """Plain containers and tensors."""
        return self.__getstate__() | {
            "outskirts": self.outskirts and tuple(self.outskirts),
            "modes": [*map(tuple, self.modes)],
            "coords": {name: labels.packed(values) for name, values in self.coords.items()},
            "curve": self.curve and tuple(self.curve),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Result":
        """The inverse of `to_state`. Fields that an earlier version lacks take their defaults."""
        rebuilt: dict[str, Any] = {
            "modes": [Mode(*mode) for mode in state.get("modes", [])],
            "coords": {name: labels.unpacked(*at) for name, at in state.get("coords", {}).items()},
            "curve": state.get("curve") and Curve(*state["curve"]),
            "outskirts": state.get("outskirts") and Outskirts(*state["outskirts"]),
        }
        return cls(**state | rebuilt)

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file."""
        storage.write(path, "result", self.to_state())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a saved result onto the CPU. No code in the file is run."""
        return cls.from_state(storage.read(path, "result"))

    def to_arviz(self, num_draws: int = 4000) -> Any:
        """Resampled draws as ArviZ's posterior group, with the scalars as its attributes.

        Copies of one point stand together, so that ArviZ's ESS counts them as one.
        """
        size, weights = whole_number("num_draws", num_draws), self._weights()
        with seeded(derive_seed(self.seed, "resample"), weights.device):
            order = torch.randperm(len(weights), device=weights.device)
            rows = order[systematic_indices(self.log_weights[order], size)]
        return to_inference_data(
            rows_of(self.samples, rows), self.scalars(), self.dims, self.coords
        )

    def _weights(self) -> Tensor:
        if not len(first_entry(self.samples)):
            raise ValueError("this result has no samples, because no draw hit the target")
        return self.log_weights.softmax(0)


def _weighted_sum(weights: Tensor, values: Any) -> Tensor:
    if getattr(values, "shape", ())[:1] != weights.shape:
        got = f"shape {list(values.shape)}" if hasattr(values, "shape") else kind_of(values)
        raise ValueError(
            f"fn must return shape [{len(weights)}, ...] for that many points, got {got}"
        )
    values = torch.as_tensor(values, device=weights.device)
    return (align(weights, values) * values).sum(0)


def _in_dtype_of(total: Tensor, values: Any) -> Tensor:
    floating = isinstance(values, Tensor) and values.is_floating_point()
    return total.to(values.dtype) if floating else total

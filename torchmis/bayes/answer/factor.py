"""Comparing two models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmis.ops.checks import kind_of
from torchmis.results.many import Results
from torchmis.results.result import Result
from torchmis.results.table import Table


@dataclass(frozen=True)
class BayesFactor:
    """log(Z_a / Z_b) and its standard error. It is `reliable` only if both results are."""

    log_value: float
    std_error: float
    reliable: bool
    warnings: list[str]

    def __str__(self) -> str:
        verdict = "reliable" if self.reliable else "NOT RELIABLE"
        head = f"log Bayes factor = {self.log_value:.4f} ± {self.std_error:.4f}  ({verdict})"
        return "\n".join([head, *(f"! {text}" for text in self.warnings)])


@dataclass(frozen=True, eq=False)
class BayesFactors:
    """The same for each row of data, as tensors `[n]`."""

    log_value: Tensor
    std_error: Tensor
    reliable: Tensor

    def __str__(self) -> str:
        values = self.log_value[self.reliable]
        return (
            f"{len(self.log_value):,} Bayes factors, of which {len(values):,} are reliable. Of "
            f"those, {int((values > 0).sum()):,} favour the first model."
        )


def bayes_factor(result_a: Result | Results, result_b: Result | Results) -> Any:
    """The Bayes factor of model a over model b, from two independent results.

    Two `Results` for the same rows give one for each row.
    """
    if isinstance(result_a, Results) and isinstance(result_b, Results):
        if len(result_a) != len(result_b):
            raise ValueError(f"result_a has {len(result_a)} rows, but result_b has {len(result_b)}")
        device = result_a.log_z.device
        return BayesFactors(
            result_a.log_z - result_b.log_z.to(device),
            result_a.std_error.hypot(result_b.std_error.to(device)),
            result_a.reliable & result_b.reliable.to(device),
        )
    return _of_two(result_a, result_b)


def _of_two(result_a: Any, result_b: Any) -> BayesFactor:
    results = {"result_a": result_a, "result_b": result_b}
    for name, result in results.items():
        if not isinstance(result, Result):
            raise TypeError(f"{name} must be a Result, got {kind_of(result)}")
    if result_a.log_z == result_b.log_z == -math.inf:
        raise ValueError(
            "result_a and result_b both have log_z = -inf, so their ratio is undefined"
        )
    return BayesFactor(
        result_a.log_z - result_b.log_z,
        math.hypot(result_a.std_error, result_b.std_error),
        result_a.reliable and result_b.reliable,
        [f"{name}: {text}" for name, result in results.items() for text in result.warnings],
    )


def compare(results: Mapping[str, Result]) -> Table:
    """Models from best to worst, with log Bayes factors against the best, and probabilities.

    The probabilities are those under equal prior odds.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"results must be a dict from names to results, got {kind_of(results)}")
    for name, result in results.items():
        if not isinstance(result, Result):
            raise TypeError(f"results[{name!r}] must be a Result, got {kind_of(result)}")
    ranked = sorted(results.items(), key=lambda pair: -pair[1].log_z)
    factors = [result.log_z - ranked[0][1].log_z for _, result in ranked]
    total = math.fsum(map(math.exp, factors))
    formats = {
        "log_z": ".3f",
        "std_error": ".3f",
        "log_bayes_factor": ".3f",
        "probability": ".3g",
        "reliable": "",
    }
    rows = {
        name: dict(
            zip(
                formats,
                (result.log_z, result.std_error, factor, math.exp(factor) / total, result.reliable),
                strict=True,
            )
        )
        for (name, result), factor in zip(ranked, factors, strict=True)
    }
    notes = tuple(
        f"{name} is NOT RELIABLE, and so neither are the probabilities."
        for name, result in ranked
        if not result.reliable
    )
    notes += tuple(f"! {name}: {text}" for name, result in ranked for text in result.warnings)
    return Table(rows, formats, notes)

"""A result in plain words: what was found, and whether to trust it."""

import math
import textwrap
from typing import Any

from torch import Tensor

from torchmis.ops.logspace import effective_size
from torchmis.ops.shapes import Batch

_WIDTH, _MODES_SHOWN, _NUMBERS_SHOWN = 100, 5, 6


def printed(result: Any) -> str:
    """A `Result`: the estimate and its verdict first, and the warnings last."""
    if result.reliable:
        verdict, advice = "reliable", "No check failed. The ± is one standard error."
    else:
        verdict, advice = "NOT RELIABLE", "Do not use this number: see the lines that begin with !."
    lines = [f"log Z = {result.log_z:.4f} ± {result.std_error:.4f}  ({verdict})", advice]
    allowance = result.bias_allowance or 0
    if allowance > result.std_error / 2:  # less hardly shows in the sum
        sampling = math.sqrt(max(0, result.std_error**2 - allowance**2))
        lines.append(
            f"It joins a sampling error of {sampling:.2g} and an allowance of {allowance:.2g} for "
            "mass in tails or light modes."
        )
    if result.bounds is not None:
        lines.append(
            "Annealing both ways puts it between {:.4f} and {:.4f}.".format(*result.bounds)
        )
    lines += _modes(result)
    lines += [textwrap.fill(f"Structure: {result.structure}.", _WIDTH)] * bool(result.structure)
    worth = float(effective_size(result.log_weights)) if len(result.log_weights) else 0
    lines.append(
        f"It took {result.num_calls:,} calls, with seed {result.seed}. All "
        f"{len(result.log_weights):,} weighted samples together have an ESS of {worth:,.0f}."
    )
    if result.num_batches is None:  # the user chose the estimator, and so knows its terms
        lines += _replicates(result)
    lines += [
        textwrap.fill(f"! {text}", _WIDTH, subsequent_indent="  ") for text in result.warnings
    ]
    return "\n".join(lines)


def place(location: Batch) -> str:
    """A point, with long vectors cut short."""
    named = location if isinstance(location, dict) else {"x": location}
    return ", ".join(f"{name} = {_brief(values)}" for name, values in named.items())


def _modes(result: Any) -> list[str]:
    count, shown = len(result.modes), result.modes[:_MODES_SHOWN]
    if count < 2:
        return ["One mode was found."] * count
    which = "with these shares of Z:" if len(shown) == count else "of which the heaviest are:"
    rows = [textwrap.shorten(str(mode), _WIDTH - 2, placeholder=" …") for mode in shown]
    return [f"{count:,} modes were found, {which}", *(f"  {row}" for row in rows)]


def _replicates(result: Any) -> list[str]:
    lines = [
        f"{result.estimator}: {len(result.replicate_log_z)} replicates of {result.num_samples} "
        f"samples, each with ESS {result.ess:.1f} and K_eff {result.k_eff:.1f}. "
        f"Pareto k {result.pareto_k:.2f}."
    ]
    if len(result.trace.get("temperature", ())) > 1:
        acceptance = result.trace["acceptance"][:-1]
        lines.append(
            f"{len(acceptance) + 1} temperatures: a replicate's lowest ESS is "
            f"{result.trace['ess'].min():.1f}, and acceptance {acceptance.min():.2f} to "
            f"{acceptance.max():.2f}."
        )
    return lines


def _brief(values: Tensor) -> str:
    numbers = [f"{value:.4g}" for value in values.flatten()[:_NUMBERS_SHOWN].tolist()]
    text = ", ".join(numbers + ["…"] * (values.numel() > _NUMBERS_SHOWN))
    return f"[{text}]" if values.ndim else text

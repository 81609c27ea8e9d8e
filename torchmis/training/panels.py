"""What training shows in TensorBoard, beyond a result's own statistics."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmis import plots
from torchmis.annealing.plan import Plan
from torchmis.estimators.base import Weighted
from torchmis.proposals.convert import Proposal
from torchmis.reporting.events import HAS_MATPLOTLIB, write_figure, write_statistics
from torchmis.results.result import Result

_MAX_CURVES, _CURVES_EVERY = 6, 5  # temperatures, and steps


def of_a_step(
    loss: Tensor, weighted: Weighted, plan: Any, calls: int, step: int
) -> dict[str, float]:
    """The scalars of a training step, by tag."""
    log_weights = weighted.log_weights.detach() + math.log(weighted.draws.num_samples)
    mean = log_weights.where(log_weights.isfinite(), math.nan).nanmean()
    figures: dict[str, Any] = {
        "train/loss": loss.detach(),
        "train/mean_log_weight": mean,
        "train/calls": calls,
    }
    if isinstance(plan, Plan) and plan.metrics and step % _CURVES_EVERY == 0:
        columns = {name: weighted.trace[name] for name in ("acceptance", "ess")}
        columns["log10_temperature"] = weighted.trace["temperature"].log10()
        if plan.move.is_ours:
            columns["step_size"] = plan.move.step_sizes(plan.metrics, mean.device).detach()
        shown = range(0, len(plan.metrics), math.ceil(len(plan.metrics) / _MAX_CURVES))
        figures |= {f"{name}/t{t + 1:02d}": columns[name][t] for name in columns for t in shown}
    return {tag: float(value) for tag, value in figures.items()}


def write_validation(
    writer: Any,
    result: Result,
    step: int,
    log_target: Callable[[Tensor], Tensor],
    proposal: Proposal,
) -> None:
    """Statistics, and pictures."""
    write_statistics(writer, result, "val", step)
    writer.add_scalar("hp_metric", math.log(float(result.replicate_log_z.var()) + 1e-300), step)
    temperatures = result.trace.get("temperature", ())
    if not HAS_MATPLOTLIB:
        return
    if len(temperatures) > 1:
        padded = result.trace["temperature"].new_tensor([0, *temperatures])
        write_figure(writer, "pictures/schedule", plots.schedule(padded), step)
    if plots.drawable(proposal):
        write_figure(writer, "pictures/proposal", plots.proposal(log_target, proposal), step)

"""What a validation shows in TensorBoard, beyond a result's own statistics."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmis import plots
from torchmis.proposals.convert import Proposal
from torchmis.reporting.events import HAS_MATPLOTLIB, write_figure, write_statistics
from torchmis.results.result import Result

_MAX_CURVES = 6


def write_validation(
    writer: Any,
    result: Result,
    step: int,
    log_target: Callable[[Tensor], Tensor],
    proposal: Proposal,
) -> None:
    """Statistics, a few of the temperatures with their acceptance rates, and pictures."""
    write_statistics(writer, result, "val", step)
    writer.add_scalar("hp_metric", math.log(float(result.replicate_log_z.var()) + 1e-300), step)
    temperatures = result.trace.get("temperature", ())
    inner = len(temperatures) - 1
    for index in range(0, inner, max(1, math.ceil(inner / _MAX_CURVES))):
        name = f"t{index + 1:02d}"
        writer.add_scalar(f"log10_temperature/{name}", math.log10(temperatures[index]), step)
        writer.add_scalar(f"acceptance/{name}", result.trace["acceptance"][index], step)
    if not HAS_MATPLOTLIB:
        return
    if inner > 0:
        padded = result.trace["temperature"].new_tensor([0, *temperatures])
        write_figure(writer, "pictures/schedule", plots.schedule(padded), step)
    if plots.drawable(proposal):
        write_figure(writer, "pictures/proposal", plots.proposal(log_target, proposal), step)

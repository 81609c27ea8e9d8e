"""Writing figures and results to TensorBoard."""

import importlib.util
import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchmis.results.result import Result

HAS_MATPLOTLIB = importlib.util.find_spec("matplotlib") is not None

_BINS, _BIN_MARGIN, _MOST_POINTS = 30, 1e-9, 200


def open_writer(folder: Path, purge_step: int | None = None) -> Any:
    """A TensorBoard writer, which closes at the end of a `with` block."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(str(folder), purge_step=purge_step)


def replicate_variance(result: Result) -> float:
    """The variance of one replicate's log Ẑ; infinite if any found no mass."""
    log_z = result.replicate_log_z
    return float(log_z.var()) if len(log_z) > 1 and log_z.isfinite().all() else math.inf


def statistics(result: Result, group: str) -> dict[str, float]:
    """The scalars of a result, by tag."""
    values = {
        "log_z": result.log_z,
        "std_error": result.std_error,
        "log_variance": math.log(max(replicate_variance(result), 1e-300)),
        "mean_log_z": float(result.replicate_log_z.mean()),
        "ess": result.ess,
        "k_eff": result.k_eff,
        "pareto_k": result.pareto_k,
    }
    if len(result.trace.get("acceptance", ())) > 1:
        values["acceptance"] = float(result.trace["acceptance"][:-1].mean())
    if result.bounds is not None:
        values["lower_bound"], values["upper_bound"] = result.bounds
    return {f"{group}/{name}": value for name, value in values.items()}


def write_statistics(writer: Any, result: Result, group: str, step: int = 0) -> None:
    """Scalars, a histogram of the replicates and the printed summary, at one step."""
    for tag, value in statistics(result, group).items():
        writer.add_scalar(tag, value, step)
    figures = {"replicate_log_z": result.replicate_log_z, "summary": str(result)}
    write_figures(writer, group, figures, step)


def write_result(writer: Any, result: Result, group: str, step: int) -> None:
    """Its statistics and modes at this step, and the curves that it holds."""
    write_statistics(writer, result, group, step)
    curves: dict[str, Any] = {
        f"{group}_by_annealing_step/{name}": part for name, part in result.trace.items()
    }
    if result.modes:
        modes = {"num_modes": len(result.modes), "modes": "\n".join(map(str, result.modes))}
        write_figures(writer, group, modes, step)
        curves[f"{group}_by_mode/share"] = np.array([mode.share for mode in result.modes])
    write_curves(writer, curves, first=1)
    for name, values in result.curve._asdict().items() if result.curve else ():
        write_curves(writer, {f"{group}_curve/{name}": values})


def write_figures(writer: Any, group: str, figures: dict[str, Any], step: int) -> None:
    """A number goes on a curve, and a tensor makes a histogram."""
    for name, value in figures.items():
        if isinstance(value, str):
            write_text(writer, f"{group}/{name}", value, step)
        elif not isinstance(value, Tensor):
            writer.add_scalar(f"{group}/{name}", value, step)
        elif len(finite := value[value.isfinite()].cpu()):
            low, high = float(finite.min()), float(finite.max())
            margin = _BIN_MARGIN * (1 + abs(low) + abs(high))
            bins = np.linspace(low - margin, high + margin, _BINS + 1)
            writer.add_histogram(f"{group}/{name}", finite, step, bins=bins)


def write_curves(writer: Any, curves: dict[str, Any], first: int = 0) -> None:
    """By tag, with each value's index as its step. A long one is thinned."""
    for tag, values in curves.items():
        points = list(enumerate(values.tolist(), first))
        for step, value in points[:: -math.ceil(len(points) / _MOST_POINTS) or 1][::-1]:
            if not math.isnan(value):
                writer.add_scalar(tag, value, step)


def write_text(writer: Any, tag: str, text: str, step: int = 0) -> None:
    """TensorBoard renders Markdown and HTML, but shows an indented block as it stands."""
    writer.add_text(tag, textwrap.indent(text, "    ", lambda _: True), step)


def write_figure(writer: Any, tag: str, figure: Any, step: int = 0) -> None:
    """Log a matplotlib figure without going through pyplot."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

"""Writing a result's replicate statistics to TensorBoard."""

import importlib.util
import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from torchmis.results.result import Result

HAS_MATPLOTLIB = importlib.util.find_spec("matplotlib") is not None


def open_writer(folder: Path) -> Any:
    """A TensorBoard writer, which closes at the end of a `with` block."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(str(folder))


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
    finite = result.replicate_log_z[result.replicate_log_z.isfinite()]
    if len(finite):
        low, high = float(finite.min()), float(finite.max())
        margin = 1e-9 * (1 + abs(low) + abs(high))
        writer.add_histogram(
            f"{group}/replicate_log_z",
            finite,
            step,
            bins=np.linspace(low - margin, high + margin, 31),
        )
    write_text(writer, f"{group}/summary", str(result), step)


def write_trace(writer: Any, result: Result, group: str) -> None:
    """Curves whose step is the annealing step t."""
    for name, values in result.trace.items():
        for step, value in enumerate(values.tolist(), 1):
            if not math.isnan(value):
                writer.add_scalar(f"{group}_by_annealing_step/{name}", value, step)


def write_curve(writer: Any, result: Result, group: str) -> None:
    """Curves whose step is the place in `Result.curve`. One of them is the temperature there."""
    for name, values in result.curve._asdict().items() if result.curve else ():
        for step, value in enumerate(values.tolist()):
            writer.add_scalar(f"{group}_curve/{name}", value, step)


def write_modes(writer: Any, result: Result, group: str) -> None:
    """The list of modes, and a curve of their shares whose step is the rank."""
    if not result.modes:
        return
    writer.add_scalar(f"{group}/num_modes", len(result.modes))
    write_text(writer, f"{group}/modes", "\n".join(map(str, result.modes)))
    for rank, mode in enumerate(result.modes, 1):
        writer.add_scalar(f"{group}_by_mode/share", mode.share, rank)


def write_text(writer: Any, tag: str, text: str, step: int = 0) -> None:
    """TensorBoard renders Markdown and HTML, but shows an indented block as it stands."""
    writer.add_text(tag, textwrap.indent(text, "    ", lambda _: True), step)


def write_figure(writer: Any, tag: str, figure: Any, step: int = 0) -> None:
    """Log a matplotlib figure without going through pyplot."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

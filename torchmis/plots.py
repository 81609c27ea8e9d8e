"""Pictures of results, proposals and schedules. They need the `plot` extra.

Every function returns a `matplotlib.figure.Figure`, and leaves pyplot's state alone.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmis.ops.extras import optional_import
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import Batch, columns_of, flatten_from, map_batch
from torchmis.proposals.convert import ProposalLike, as_proposal
from torchmis.results.many import Results
from torchmis.results.result import Result
from torchmis.running.function import UserFunction
from torchmis.states.result import States

__all__ = [
    "comparison",
    "curve",
    "diagnostics",
    "evidences",
    "posterior",
    "proposal",
    "schedule",
    "sensitivity",
    "states",
]

_BLUE, _ORANGE = "#1f77b4", "#e6801a"
_MAX_COLUMNS, _MAX_MODES = 8, 200
_RING: dict[str, Any] = {"facecolors": "none", "edgecolors": _ORANGE, "zorder": 3}


def posterior(result: Result, names: Sequence[str] | None = None) -> Any:
    """Marginals and pairs of the coordinates in `names`, such as `"z[0]"`, or the first eight.

    If there are several modes, each is marked by a ring whose area grows with its share.
    """
    columns = _columns(result.resample(20_000, result.seed))
    modes = result.modes[:_MAX_MODES] if len(result.modes) > 1 else []
    marks = (
        _columns(map_batch(lambda *at: torch.stack(at), *(m.location for m in modes)))
        if modes
        else {}
    )
    areas = [12 + 200 * mode.share for mode in modes]
    names = list(columns)[:_MAX_COLUMNS] if names is None else list(names)
    if not names or not set(names) <= set(columns):
        raise ValueError(f"names must be some of {list(columns)}, got {names}")

    figure, axes = _grid(len(names), len(names), 1.7, 1.7)
    ranges = {name: _range(columns[name]) for name in names}
    for name in names if modes else ():
        low, high = min(ranges[name][0], marks[name].min()), max(ranges[name][1], marks[name].max())
        ranges[name] = (low - (high - low) / 20, high + (high - low) / 20)
    for (row, column), panel in np.ndenumerate(axes):
        across, up = names[column], names[row]
        if column > row:
            panel.set_axis_off()
        elif column == row:
            panel.hist(columns[up], 40, range=ranges[up], color=_BLUE)
            if modes:
                panel.scatter(marks[up], np.zeros(len(modes)), areas, clip_on=False, **_RING)
        else:
            span = (ranges[across], ranges[up])
            panel.hist2d(columns[across], columns[up], 40, range=span, cmap="Blues")
            if modes:
                panel.scatter(marks[across], marks[up], areas, **_RING)
        panel.tick_params(labelbottom=row == len(names) - 1, labelleft=column == 0 < row)
        panel.set_xlabel(across if row == len(names) - 1 else "", parse_math=False)
        panel.set_ylabel(up if column == 0 < row else "", parse_math=False)
    if modes:
        figure.suptitle(f"{len(result.modes)} modes", color=_ORANGE)
    return figure


def _columns(points: Batch) -> dict[str, np.ndarray]:
    return {name: part.double().cpu().numpy() for name, part in columns_of(points).items()}


def diagnostics(result: Result) -> Any:
    """The replicates, their running mean, the weights' tail and any annealing trace."""
    annealed = len(result.trace.get("temperature", ())) > 1
    figure, (axes,) = _grid(1, 4 if annealed else 3, 3.4, 3)
    log_z = result.replicate_log_z.cpu().numpy()
    finite = log_z[np.isfinite(log_z)]
    axes[0].hist(finite, 30, range=_range(finite), color=_BLUE)
    axes[0].set(xlabel="log Ẑ of a replicate", ylabel="replicates")

    counts = np.arange(1, len(log_z) + 1)
    axes[1].plot(counts, np.logaddexp.accumulate(log_z) - np.log(counts), color=_BLUE)
    if len(finite):
        band = result.log_z + 2 * result.std_error * np.array([-1, 1])
        axes[1].axhspan(*band, color=_ORANGE, alpha=0.25)
    axes[1].set(xlabel="replicates so far", ylabel="log Z, with ±2 final errors")

    shares = result.log_weights.softmax(0).sort(descending=True).values[:2000].cpu().numpy()
    axes[2].plot(np.arange(1, len(shares) + 1), shares, color=_BLUE)
    axes[2].set(xlabel="rank", ylabel="share of all weight")
    axes[2].set_title(f"Pareto k = {result.pareto_k:.2f}")
    if len(shares):
        axes[2].set(xscale="log", yscale="log")
    if annealed:
        steps = np.arange(1, len(result.trace["ess"]) + 1)
        axes[3].plot(steps, result.trace["ess"] / result.num_samples, color=_BLUE, label="ESS / N")
        axes[3].plot(steps, result.trace["acceptance"], color=_ORANGE, label="acceptance")
        axes[3].set(xlabel="step t", ylim=(0, 1.02))
        axes[3].legend()
    figure.suptitle(str(result).splitlines()[0])
    return figure


def curve(result: Result) -> Any:
    """The free energy, energy and heat capacity along an annealed run.

    The energy is -log(target / start), so the free energy is -log Z(β) / β, with ±2 errors, and
    the heat capacity is β² times the energy's variance.
    """
    if result.curve is None:
        raise ValueError("result has no curve, which needs annealing on the geometric path")
    beta, log_z, error, mean, variance = (part[1:].cpu().numpy() for part in result.curve)
    figure, (axes,) = _grid(1, 3, 3.4, 3)
    band = (-log_z - 2 * error) / beta, (-log_z + 2 * error) / beta
    axes[0].fill_between(beta, *band, color=_ORANGE, alpha=0.4)
    lines = {"free energy": -log_z / beta, "energy": -mean, "heat capacity": beta**2 * variance}
    for panel, (name, values) in zip(axes, lines.items(), strict=True):
        panel.plot(beta, values, color=_BLUE)
        panel.set(xlabel="β", ylabel=name)
    return figure


def states(result: States) -> Any:
    """The overlap between the states of `mbar`, and log Z with ±2 errors. Rings are unreliable."""
    log_z, error, reliable, overlap = (
        part.numpy(force=True)
        for part in (result.log_z, result.std_error, result.reliable, result.overlap)
    )
    figure, ((left, right),) = _grid(1, 2, 4, 3.2)
    figure.colorbar(left.imshow(overlap, cmap="Blues", vmin=0), label="overlap")
    left.set(xlabel="state", ylabel="state")
    places = np.arange(len(log_z))
    right.errorbar(places, log_z, np.where(reliable, 2 * error, 0), fmt=".", color=_BLUE)
    right.scatter(places[~reliable], log_z[~reliable], **_RING)
    right.set(xlabel="state", ylabel="log Z")
    return figure


def evidences(results: Results) -> Any:
    """A histogram of log Z over the rows, and each row's error. Flagged rows are marked."""
    log_z, errors, reliable = (
        part.cpu().numpy() for part in (results.log_z, results.std_error, results.reliable)
    )
    figure, ((left, right),) = _grid(1, 2, 4, 3.2)
    left.hist(log_z[reliable], 40, color=_BLUE)
    left.set(xlabel="log Z", ylabel="reliable rows")
    right.plot(log_z[reliable], errors[reliable], ".", color=_BLUE, label="reliable")
    right.plot(log_z[~reliable], errors[~reliable], "x", color=_ORANGE, label="flagged")
    right.set(xlabel="log Z", ylabel="standard error")
    right.legend()
    figure.suptitle(str(results).splitlines()[0])
    return figure


def sensitivity(
    result: Result,
    log_ratio: Callable[[Any, float], Tensor],
    widths: Sequence[float],
    against: Result | None = None,
) -> Any:
    """log Z against a prior's width, with ±2 errors, or the log Bayes factor `against` another.

    `log_ratio(points, width)` is as for `Result.reweight`. A cross marks each width at which
    reweighting cannot be trusted.
    """
    places = np.sort(np.asarray(widths, dtype=float).ravel())
    if not len(places) or not (places > 0).all():
        raise ValueError(f"widths must be positive numbers, got {widths}")
    found = [result.reweight(lambda x, at=at: log_ratio(x, at)) for at in places.tolist()]  # type: ignore[misc]
    values, errors = np.array([(one.log_z, one.std_error) for one in found]).T
    trusted = np.array([one.reliable for one in found])
    if against is not None:
        values, errors = values - against.log_z, np.hypot(errors, against.std_error)
        trusted &= against.reliable
    figure, ((panel,),) = _grid(1, 1, 4.8, 3.4)
    shown = (places, np.where(trusted, values, np.nan), np.where(trusted, 2 * errors, np.nan))
    panel.errorbar(*shown, fmt="o-", markersize=3, color=_BLUE, label="reweighted, ±2 errors")
    panel.plot(places[~trusted], values[~trusted], "x", color=_ORANGE, label="not reliable")
    name = "log Z" if against is None else "log Bayes factor"
    panel.set(xscale="log", xlabel="width of the prior", ylabel=name)
    panel.legend()
    return figure


def schedule(temperatures: Tensor) -> Any:
    """The temperatures beside equal steps, on a log scale."""
    values = temperatures.detach().cpu().numpy()[1:]
    steps = np.arange(1, len(values) + 1)
    figure, ((panel,),) = _grid(1, 1, 4.8, 3.4)
    panel.semilogy(steps, steps / len(steps), "--", color="grey", label="equal steps")
    panel.semilogy(steps, values, "o-", color=_BLUE, label="schedule")
    panel.set(xlabel="step t", ylabel="temperature γ")
    panel.legend()
    return figure


def proposal(log_target: Callable[[Tensor], Tensor], proposal: ProposalLike) -> Any:
    """Draws from the proposal against the target, in one or two dimensions."""
    figure, ((panel,),) = _grid(1, 1, 4.8, 3.4)
    _draw_proposal(panel, log_target, proposal)
    return figure


def comparison(
    log_target: Callable[[Tensor], Tensor],
    panels: Mapping[str, tuple[ProposalLike, Mapping[str, Result]]],
    truth: float | None = None,
    *,
    k_eff: bool = False,
) -> Any:
    """For each titled proposal, its density over box plots of every estimator's log Ẑ.

    With `k_eff`, a third row shows K_eff / K and K_eff / N for the first estimator.
    """
    figure, axes = _grid(2 + k_eff, len(panels), 3.6, 3)
    for (top, bottom, *rest), (title, (source, results)) in zip(
        axes.T, panels.items(), strict=True
    ):
        if drawable(source):
            _draw_proposal(top, log_target, source)
        top.set_title(title, parse_math=False)
        values = [result.replicate_log_z.cpu().numpy() for result in results.values()]
        bottom.boxplot([part[np.isfinite(part)] for part in values], flierprops={"markersize": 3})
        labels = [f"{name}\nN = {result.num_samples}" for name, result in results.items()]
        bottom.set_xticks(range(1, len(labels) + 1), labels, fontsize=7, parse_math=False)
        bottom.set_ylabel("log Ẑ")
        if truth is not None:
            bottom.axhline(truth, color=_BLUE, linewidth=0.8)
        for panel in rest:
            _draw_k_eff(
                panel, as_proposal(source).pool.components.size, next(iter(results.values()))
            )
    return figure


def _draw_k_eff(panel: Any, num_labels: int, result: Result) -> None:
    if result.replicate_k_eff is None:
        raise ValueError("k_eff needs each replicate's K_eff, which files of version 1 do not hold")
    counts = result.replicate_k_eff.cpu().numpy()
    panel.boxplot([counts / num_labels, counts / result.num_samples], flierprops={"markersize": 3})
    panel.set_xticks([1, 2], ["K_eff / K", "K_eff / N"])
    panel.set(ylabel="proportion", ylim=(-0.03, 1.03))


def drawable(proposal: ProposalLike) -> bool:
    """Whether the proposal is continuous, in one or two dimensions."""
    components = as_proposal(proposal).pool.components
    return components.event_shape.numel() <= 2 and not components.support.is_discrete


@torch.no_grad()
def _draw_proposal(panel: Any, log_target: Callable[[Tensor], Tensor], given: ProposalLike) -> None:
    if not drawable(given):
        raise ValueError("proposal must be continuous, in one or two dimensions, to be drawn")
    source = as_proposal(given)
    components = source.pool.components
    with seeded(0, components.device):
        x = flatten_from(source.draw(1, 100_000).x[0], 1)
    low, high = x.double().quantile(x.new_tensor([0.001, 0.999]).double(), 0).to(x)
    # A target may raise outside a bounded proposal's support.
    margin = (high - low) / 2 if components.positive_everywhere else 0 * low
    ends = zip((low - margin).tolist(), (high + margin).tolist(), strict=True)
    axes = [
        torch.linspace(*end, 400 // len(low) ** 2, dtype=x.dtype, device=x.device) for end in ends
    ]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    values = UserFunction("log_target", log_target, "zero")(grid.view(-1, *components.event_shape))
    density = (values - values.max()).exp().nan_to_num(0).view(grid.shape[:-1]).cpu().numpy()
    ticks, draws = [axis.cpu().numpy() for axis in axes], x.cpu().numpy()

    if len(ticks) == 1:
        span = (ticks[0][0], ticks[0][-1])
        panel.hist(
            draws[:, 0], 120, range=span, density=True, color=_ORANGE, alpha=0.6, label="proposal"
        )
        area = max(np.trapezoid(density, ticks[0]), 1e-300)
        panel.plot(ticks[0], density / area, color=_BLUE, label="target")
        panel.set(xlabel="x", ylabel="density")
    else:
        panel.scatter(*draws[:1500].T, s=3, color=_ORANGE, alpha=0.5, label="proposal")
        panel.contour(*ticks, density.T, [0.01, 0.1, 0.5], colors=_BLUE)
        panel.plot([], [], color=_BLUE, label="target")
        panel.set(xlabel="x[0]", ylabel="x[1]")
    panel.legend(fontsize=8)


def _grid(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    size = (max(3.4, width * columns), max(3, height * rows))
    figure = optional_import("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0.0, 0.0)
    margin = 0.05 * (high - low) + 1e-9 * max(abs(low), abs(high)) or 1.0
    return low - margin, high + margin

"""Trying the batched methods on a few rows, against the full `evidence` of the hardest of those.

Their audit is a smaller search. So one that misses mass here is not used for any row.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.each import annealing
from torchmis.each.audit import least_calls
from torchmis.each.block import Setting
from torchmis.each.rounds import by_rounds
from torchmis.each.targets import Estimates, Targets
from torchmis.model.probe import COARSE_STEP, explains
from torchmis.ops.gradients import finite_or_zero, has_gradient, value_and_gradient
from torchmis.results.result import Result
from torchmis.results.tally import Usage
from torchmis.running.independence import TRIED_ROWS, require_independent_rows
from torchmis.settings import SIGNIFICANT

_TRIED, _SURVEYED, _AUDITED = 16, 4, 2  # rows
_ROUNDS_UP_TO = {True: 10, False: 24}  # dimensions, with gradients and without
_LONGEST_PATH = 2.0  # for each root of a dimension, from references that fit
_DEVIATIONS = SIGNIFICANT + 1  # a false alarm would slow every row


class Choice(NamedTuple):
    """The first method for every row, the temperatures if annealing may be used, and the cost."""

    method: str
    schedule: annealing.Schedule | None
    calls: int
    differentiable: bool = False


def choose(setting: Setting, rows: Tensor, max_calls: float) -> Choice:
    """From among the `rows` that hold no NaN."""
    if len(rows) <= _AUDITED:
        return Choice("evidence", None, 0)
    targets = setting.targets(
        rows[torch.randperm(len(rows), device=rows.device)[:_TRIED]], max_calls
    )
    everyone, audits = (
        torch.arange(len(targets.rows), device=rows.device),
        dict[int, Result | None](),
    )
    x = targets.from_prior(1, TRIED_ROWS)
    values = targets.evaluate(everyone[:1], x).log_likelihood  # a failure is no lack of gradients
    require_independent_rows(
        targets.function.name,
        lambda rows: targets.evaluate(everyone[:1], x[:, rows]).log_likelihood[0],
        values[0],
    )
    smooth = _is_differentiable(targets, everyone[:1], x, values[0])
    targets.traits = targets.traits._replace(differentiable=smooth)

    def passes(found: Estimates) -> bool:
        # A posterior that is narrow in the prior's coordinates is the likeliest to have siblings.
        volumes = found.x.std(1).log().sum(1).masked_fill(~found.reliable, math.inf)
        for index in volumes.argsort()[: min(_AUDITED, int(found.reliable.sum()))].tolist():
            if index not in audits:
                audits[index] = setting.alone(
                    targets.rows[index], (max_calls - targets.account.spent) / _AUDITED
                )
                targets.account.add(Usage(getattr(audits[index], "num_calls", 0)))
            if (full := audits[index]) is not None and full.reliable:
                allowed = _DEVIATIONS * math.hypot(full.std_error, found.std_error[index])
                if abs(full.log_z - float(found.log_z[index])) > allowed:
                    return False
        return True

    if targets.dim <= _ROUNDS_UP_TO[smooth]:
        found = by_rounds(targets)
        is_untried = (
            not targets.account.affords(targets.account.spent / 4) or not targets.hits.any()
        )
        if (is_untried or 2 * found.reliable.sum() >= targets.hits.count_nonzero()) and passes(
            found
        ):
            return Choice("rounds", None, targets.account.spent, smooth)
    # A reference covers one mode, so rows with several must start from the prior.
    for has_references in (True, False) if smooth else ():
        each = annealing.ISLANDS * annealing.PARTICLES + least_calls(targets.dim)
        if not targets.account.affords(each * _SURVEYED):
            break
        schedule = annealing.survey(targets, everyone[:_SURVEYED], has_references)
        if has_references and schedule.lengths[-1] > _LONGEST_PATH * math.sqrt(targets.dim):
            continue
        found = annealing.by_annealing(
            targets, schedule, everyone if has_references else everyone[:_AUDITED]
        )
        is_sound = 2 * found.reliable.sum() >= found.log_z.isfinite().sum()
        if is_sound and passes(found):
            return Choice("annealing", schedule, targets.account.spent, smooth)
    return Choice("evidence", None, targets.account.spent)


def _is_differentiable(targets: Targets, row: Tensor, x: Tensor, values: Tensor) -> bool:
    """Whether autograd works at `x[1, n, d]`, and no part of the likelihood is detached."""

    def log_likelihood(at: Tensor) -> Tensor:
        return targets.evaluate(row, at).log_likelihood

    if not has_gradient(log_likelihood, x):
        return False
    step = COARSE_STEP * (x.roll(1, 1) - x)
    with torch.no_grad():
        again, grad = value_and_gradient(log_likelihood, x)
        up, down = log_likelihood(torch.cat([x + step, x - step], 1))[0].chunk(2)
    noise = finite_or_zero(again[0] - values).abs().max()
    slack = SIGNIFICANT * (noise + torch.finfo(torch.float32).eps * up.abs())
    return explains((grad * step)[0], (up - down) / 2, slack)

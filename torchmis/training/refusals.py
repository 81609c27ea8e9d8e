"""Saying, before the first step, why something cannot be trained."""

import dataclasses

import torch
from torch import nn

from torchmis.estimators.base import Estimator, Task
from torchmis.ops.gradients import has_gradient


def require_trainable(module: nn.Module, estimator: Estimator, task: Task) -> None:
    """Raise a `ValueError` if gradient descent has nothing to work on, or would be misled."""
    if estimator.untrainable:
        raise ValueError(
            f"estimator {type(estimator).__name__} cannot be trained: {estimator.untrainable}"
        )
    if not any(parameter.requires_grad and parameter.numel() for parameter in module.parameters()):
        raise ValueError(
            "nothing can be trained: neither proposal nor estimator has parameters. Use a "
            "LearnableMixture as the proposal, a LearnedSchedule of two or more steps, or Langevin"
        )
    draws = dataclasses.replace(task, num_samples=8).draw(1)
    weighting = getattr(estimator, "weighting", estimator)
    if draws.log_alpha.requires_grad and not getattr(weighting, "random_labels", True):
        raise ValueError("logits cannot be trained unless the estimator has counts='random'")
    with torch.no_grad():
        task.target(draws.x)
    if draws.x.requires_grad and not has_gradient(task.target, draws.x):
        raise ValueError(
            "means and scales cannot be trained, because that needs the gradient of log_target, "
            "which has none. Logits can, and so can temperatures with a RandomWalk"
        )

"""The objective and the rates that suit what is being trained. docs/benchmarks.md compares them."""

from torch import Tensor, nn

from torchmis.annealing.moves import Move
from torchmis.annealing.schedules import LearnedSchedule
from torchmis.proposals.learnable import LearnableMixture

_LAYER_UNIT = 0.03


def default_objective(module: nn.Module) -> str:
    """A variance can always be lowered by a narrower sampler, so what can narrow needs the mean."""
    return "kl" if any(map(_can_narrow, module.modules())) else "log_weights"


def step_units(module: nn.Module) -> dict[Tensor, float]:
    """The parameters for which a change of 1 is not a moderate one, with one that is."""
    units = dict[Tensor, float]()
    for part in module.modules():
        if hasattr(part, "step_units"):
            units |= part.step_units()  # type: ignore[operator]
        elif _is_layer(part):
            units |= dict.fromkeys(part.parameters(recurse=False), _LAYER_UNIT)
    return units


def _can_narrow(part: nn.Module) -> bool:
    if isinstance(part, LearnableMixture):
        return part.log_scale.requires_grad
    # A Metropolis move's parameters are factors on its steps.
    return not isinstance(part, LearnedSchedule | Move) and any(
        own.requires_grad for own in part.parameters(recurse=False)
    )


def _is_layer(part: nn.Module) -> bool:
    """Of a network, in which many small changes add up."""
    weight = getattr(part, "weight", None)
    return isinstance(weight, nn.Parameter) and weight.ndim > 1

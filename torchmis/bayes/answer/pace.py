"""Saying which value of `BlackBox(costly=)` would have suited a run. The clock decides no more."""

from torchmis.estimators.findings import Finding
from torchmis.model.model import Model

_WORTH_SAVING, _WORTH_TELLING = 10.0, 2.0  # seconds; an emulator takes a few


def advice_on_cost(model: Model) -> list[Finding]:
    """If its time went mostly on the side that it did not spare."""
    if (box := model.journal.run.function.box) is None or not model.can_emulate:
        return []
    theirs, ours = box.seconds, model.account.seconds - box.seconds
    if not box.costly and theirs > max(ours, _WORTH_SAVING):
        text = "Most of the time went on the likelihood. With costly=True it takes fewer calls."
    elif box.costly and ours > max(2 * theirs, _WORTH_TELLING) and model.account.is_under_way:
        text = "Little of the time went on the likelihood. With costly=False it is quicker."
    else:
        return []
    return [Finding(text, failed=False)]

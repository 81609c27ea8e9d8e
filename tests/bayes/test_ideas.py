"""Ideas that few problems need: each has one that is solved with it, and fares worse without."""

import pytest

from benchmarks import ablation

QUICK = ("recombined labels",)


@pytest.mark.parametrize("idea", ablation.IDEAS)
def test_every_switch_names_something_that_exists(idea):
    place, off = ablation.IDEAS[idea]
    found = []
    with ablation.replaced(place, lambda old: found.append(old) or off):
        assert callable(found[0]) == callable(off)


@pytest.mark.parametrize(
    "idea",
    [pytest.param(idea, marks=[pytest.mark.slow] * (idea not in QUICK)) for idea in ablation.OWN],
)
def test_an_idea_changes_a_verdict_or_saves_a_tenth_of_the_calls(idea):
    good, calls = ablation.solved(*ablation.OWN[idea])
    left, more = ablation.solved(*ablation.OWN[idea], idea)
    assert good > ablation.OWN_SEEDS / 2
    assert left < good or calls < 0.9 * more

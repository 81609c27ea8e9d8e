"""Ideas that few problems need: each has one that is solved with it, and fares worse without."""

from functools import partial

import pytest

from benchmarks import ablation
from benchmarks.models import needs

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
    seeds, good, left, ratio = ablation.own_trial(idea)
    assert good > seeds / 2
    assert left < good or 0.9 * ratio > 1


@pytest.mark.slow
def test_variational_steps_save_calls_where_no_structure_helps(monkeypatch):
    monkeypatch.setattr("torchmis.bayes.routes.find_structure", lambda *_: None)
    problem = (partial(needs.skewed, 220, 0.2), 0.1, ablation.OWN_SEEDS)
    good, calls = ablation.solved(*problem)
    assert good > ablation.OWN_SEEDS / 2
    assert calls < 0.9 * ablation.solved(*problem, "variational steps")[1]

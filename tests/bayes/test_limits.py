"""Limits on calls, time and memory, checkpoints and processes, in every step of `evidence`."""

import itertools
import math

import pytest
import torch

import tests.bayes.parts
import torchmis as tm
from tests.support import ROOT, assert_identical, assert_right, python, torchrun, warns_of
from torchmis.running import account

LIKELIHOOD, PRIOR, LOG_Z = tests.bayes.parts.wells(3)

SCRIPT = f"""
import os, sys, torch, torchmis as tm
sys.path.insert(0, {str(ROOT)!r})
from tests.bayes.parts import wells
from tests.bayes.test_latent import counts

likelihood, prior, _ = wells(3)
def noisy(x):
    return likelihood(x) + 0.1 * torch.randn(len(x)) - 0.005

for name, function in (("exact", likelihood), ("noisy", noisy)):
    tm.evidence(function, prior, 0.03, seed=0).save(f"{{name}}-{{os.environ.get('RANK')}}.pt")
tm.evidence(*counts(30)[:2], 0.05, seed=0).save(f"latent-{{os.environ.get('RANK')}}.pt")
"""


class Counted:
    def __init__(self, limit=math.inf):
        self.limit, self.sizes = limit, []

    def __call__(self, x):
        if sum(self.sizes) + len(x) > self.limit:
            raise KeyboardInterrupt
        self.sizes.append(len(x))
        return LIKELIHOOD(x)


@pytest.fixture(scope="module")
def unbroken():
    return tm.evidence(LIKELIHOOD, PRIOR, seed=0)


def test_a_run_that_is_interrupted_again_and_again_ends_like_an_unbroken_one(unbroken, tmp_path):
    calls = 0
    for attempt in itertools.count(1):
        counted = Counted(unbroken.num_calls // 2)
        try:
            result = tm.evidence(counted, PRIOR, seed=0, checkpoint=tmp_path / "run.pt")
            break
        except KeyboardInterrupt:
            assert attempt < 8
        finally:
            calls += sum(counted.sizes)
    assert_identical(result, unbroken)
    assert [mode.share for mode in result.modes] == [mode.share for mode in unbroken.modes]
    assert calls < 1.05 * unbroken.num_calls + 400 * attempt  # each start checks its witnesses


@pytest.mark.parametrize("share", [0.03, 0.1, 0.3, 0.6, 0.95])
def test_max_calls_holds_in_whichever_step_it_runs_out(unbroken, share):
    counted, limit = Counted(), int(share * unbroken.num_calls)
    result = tm.evidence(counted, PRIOR, max_calls=limit, seed=0)
    assert sum(counted.sizes) == result.num_calls <= limit
    assert len(counted.sizes) >= result.num_batches > 0
    assert warns_of(result, "max_calls")
    assert not result.reliable or abs(result.log_z - LOG_Z) < 4 * result.std_error


@pytest.mark.parametrize("seconds", [200, pytest.param(3000, marks=pytest.mark.slow), 30_000])
def test_max_seconds_returns_what_there_is_and_a_checkpoint_goes_on(seconds, monkeypatch, tmp_path):
    """On this clock each call takes a second."""
    counted, options = Counted(), {"tolerance": 5e-4, "seed": 0, "checkpoint": tmp_path / "run.pt"}
    monkeypatch.setattr(account, "monotonic", lambda: sum(counted.sizes))
    result = tm.evidence(counted, PRIOR, **options, max_seconds=seconds)
    assert seconds / 2 < sum(counted.sizes) <= seconds
    assert warns_of(result, "max_seconds")
    assert math.isfinite(result.log_z)
    assert result.reliable == (seconds == 30_000)
    assert_right(tm.evidence(LIKELIHOOD, PRIOR, **options), LOG_Z, 5e-4)


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({}, {"tolerance": 0.004}),
        ({}, {"tolerance": 0.0005}),
        ({"max_calls": 1500}, {"max_calls": 10**6}),
        ({"max_calls": 20_000, "tolerance": 0.001}, {"tolerance": 0.001}),
    ],
)
def test_wider_limits_continue_a_finished_run(first, then, tmp_path):
    counted, options = Counted(), {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    before = tm.evidence(counted, PRIOR, **options, **first)
    witnesses = len(torch.load(options["checkpoint"])["witness"][1])
    result = tm.evidence(counted, PRIOR, **options, **then)
    assert_right(result, LOG_Z, then.get("tolerance", 0.01))
    assert result.reliable
    assert before.num_calls < result.num_calls == sum(counted.sizes) - witnesses
    assert_identical(tm.evidence(Counted(400), PRIOR, **options, **then), result)
    with pytest.raises(ValueError, match=f"{next(iter(then))} changed|max_calls changed"):
        tm.evidence(counted, PRIOR, **options, **first)


def test_a_small_memory_budget_gives_small_batches_and_the_same_answer():
    counted = Counted()
    result = tm.evidence(counted, PRIOR, 0.03, seed=0, memory_budget=2**20)
    assert_right(result, LOG_Z, 0.03)
    assert 8 * 3 * max(counted.sizes) < 2**20 / 8


def test_progress_names_each_step(capsys):
    tm.evidence(LIKELIHOOD, PRIOR, 0.05, seed=0, progress=True)
    shown = capsys.readouterr().err
    assert all(
        step in shown for step in ("prior", "optimisation", "scans", "fit", "estimate", "checks")
    )


@pytest.mark.parametrize("options", [{"effort": 0}, {"effort": "high"}, {"max_seconds": -1}])
def test_bad_limits_are_refused_by_name(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tm.evidence(LIKELIHOOD, PRIOR, **options)


@pytest.mark.slow
def test_processes_agree_even_on_a_noisy_likelihood(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    for finished in (torchrun("job.py", cwd=tmp_path), python("job.py", cwd=tmp_path)):
        assert finished.returncode == 0, finished.stderr
    first, second, alone = (tm.Result.load(tmp_path / f"latent-{at}.pt") for at in (0, 1, None))
    assert_identical(first, second)
    assert "latent" in first.structure
    assert abs(first.log_z - alone.log_z) < 4 * math.hypot(first.std_error, alone.std_error)
    for name in ("exact", "noisy"):
        first, second, alone = (tm.Result.load(tmp_path / f"{name}-{at}.pt") for at in (0, 1, None))
        assert_identical(first, second)
        assert_right(first, LOG_Z, 0.03)
        if name == "exact":
            torch.testing.assert_close(first.replicate_log_z, alone.replicate_log_z)

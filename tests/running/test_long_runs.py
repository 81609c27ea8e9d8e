"""Checkpoints, and sharing among processes."""

import errno
import os
import signal

import pytest
import torch
from torch.distributions import Normal

import torchmis as tm
from tests.support import assert_identical, double, python, skewed, small_pool, torchrun
from torchmis.problems.bayesian import gaussian

SCRIPT = """
import os, signal, sys, torch, torchmis as tm
from torchmis.problems import bayesian, running_example

calls, rank = 0, os.environ.get("RANK", "0")

def mortal(x):
    global calls
    calls += len(x) >= 50  # whole replicates
    if sys.argv[1] == "die" and calls == 2 and rank == sys.argv[2]:
        os.kill(os.getpid(), signal.SIGKILL)
    return running_example.log_target(x)

pool = running_example.proposal(300)
tm.estimate(mortal, pool, None, 50, 11, 5, checkpoint="estimate.pt").save(f"estimate-{rank}.out")
tm.evidence(*bayesian.gaussian(2)[:2], seed=5).save(f"evidence-{rank}.out")
"""


class Failing:
    """A function that fails once it has seen so many points."""

    def __init__(self, function, limit=float("inf")):
        self.function, self.limit, self.points = function, limit, 0

    def __call__(self, x):
        self.points += len(x)
        if self.points > self.limit:
            raise KeyboardInterrupt
        return self.function(x)


def run_estimate(function, **options):
    options = {"seed": 0, "num_samples": 100, "replicates": 30} | options
    estimator = options.pop("estimator", tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(2, 0.2)))
    return tm.estimate(function, options.pop("proposal", small_pool()), estimator, **options)


def run_evidence(function, **options):
    return tm.evidence(function, gaussian(2).prior, **{"seed": 0} | options)


@pytest.mark.parametrize("share", [0.4, 0.9])
@pytest.mark.parametrize(
    ("run", "function"), [(run_estimate, skewed), (run_evidence, gaussian(2).log_likelihood)]
)
def test_an_interrupted_run_ends_like_an_unbroken_one(run, function, share, tmp_path):
    unbroken, path = run(function), tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        run(Failing(function, share * unbroken.num_calls), checkpoint=path)
    counted = Failing(function)
    assert_identical(run(counted, checkpoint=path, seed=None), unbroken)
    assert counted.points < (1.3 - share) * unbroken.num_calls


@pytest.mark.parametrize("budgets", [(2**20, 2**26), (2**22, 2**20)])
def test_another_budget_resumes_with_fresh_replicates_and_a_fair_sample(budgets, tmp_path):
    """The first part of the sample has been thinned, and must keep its share of the weight."""
    options = {"estimator": None, "replicates": 600, "checkpoint": tmp_path / "run.pt"}
    with pytest.raises(KeyboardInterrupt):
        run_estimate(Failing(skewed, 30_000), memory_budget=budgets[0], **options)
    result = run_estimate(counted := Failing(skewed), memory_budget=budgets[1], **options)
    assert counted.points < 35_000
    assert len(result.replicate_log_z.unique()) == 600
    early = float(result.log_weights.softmax(0)[result.origins < 300].sum())
    assert abs(early - 0.5) < 4 * 0.5 / len(result.origins) ** 0.5


@pytest.fixture
def saved(tmp_path):
    run_estimate(skewed, checkpoint=tmp_path / "run.pt")
    return tmp_path / "run.pt"


def assert_refused(path, words, function=skewed, run=run_estimate, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(function, checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"num_samples": 99},
        {"replicates": 31},
        {"estimator": tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(2, 0.3))},
        {"proposal": Normal(double(0), 1)},
    ],
)
def test_other_settings_are_refused(saved, change):
    assert_refused(saved, f"different settings: {next(iter(change))}", **change)


def test_another_target_or_call_is_refused(saved):
    assert_refused(saved, "log_target changed", lambda x: skewed(x) + 0.01)
    assert_refused(saved, "call changed", run=run_evidence)


def test_damaged_and_newer_files_are_refused(saved):
    content, data = torch.load(saved), bytearray(saved.read_bytes())
    data[len(data) // 2] ^= 1
    for damaged in (data, data[:-100], b"\0"):
        saved.write_bytes(damaged)
        assert_refused(saved, "damaged")
    torch.save(content | {"version": content["version"] + 1}, saved)
    assert_refused(saved, "newer")


def test_a_full_disk_leaves_the_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        run_estimate(Failing(skewed, 5000), checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write the checkpoint.*No space"):
        run_estimate(skewed, checkpoint=path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_killed_runs_resume_with_any_number_of_processes(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    assert python("job.py", "die", 0, cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "estimate.pt").exists()
    assert torchrun("job.py", "die", 1, cwd=tmp_path).returncode != 0
    (tmp_path / "alone").mkdir()
    assert python("../job.py", "live", cwd=tmp_path / "alone").returncode == 0
    finished = torchrun("job.py", "live", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    for rank in (0, 1):
        names = (f"estimate-{rank}.out", "alone/estimate-0.out")
        assert_identical(*(tm.Result.load(tmp_path / name) for name in names))
        shared, alone = (
            tm.Result.load(tmp_path / name.replace("estimate", "evidence")) for name in names
        )
        torch.testing.assert_close(shared.replicate_log_z, alone.replicate_log_z)
        assert shared.num_calls == alone.num_calls

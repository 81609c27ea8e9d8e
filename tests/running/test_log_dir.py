"""TensorBoard events that are written while a run goes on."""

import itertools
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Bernoulli, Normal

import torchmis as tm
from tests.support import assert_identical, torchrun

PRIOR, WIDTHS = Normal(torch.zeros(2).double(), 3.0), torch.tensor([1.0, 2.0, 4.0])
DRAWS = (WIDTHS[:, None] * torch.randn(3, 500, generator=torch.Generator().manual_seed(0))).ravel()


def two_hills(x):
    return torch.logaddexp(-(x - 2).square().sum(1), -(x + 2).square().sum(1) * 4)


def rows(x, y):
    return -(x - y[:, None]).square().sum(1)


CALLS = {
    "estimate": lambda **more: tm.estimate(two_hills, PRIOR, seed=0, **more),
    "evidence": lambda **more: tm.evidence(two_hills, PRIOR, seed=0, **more),
    "partition": lambda **more: tm.partition_function(
        lambda x: x.sum(1), Bernoulli(torch.full((20,), 0.5)), seed=0, **more
    ),
    "evidence_each": lambda **more: tm.evidence_each(
        rows, PRIOR, torch.linspace(-1, 1, 70), seed=0, **more
    ),
    "mbar": lambda **more: tm.mbar(
        lambda x: -((x[:, None] / WIDTHS) ** 2) / 2, [500] * 3, DRAWS, **more
    ),
}


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


def assert_rises(curve):
    assert all(a.step <= b.step for a, b in itertools.pairwise(curve))
    assert curve[0].step < curve[-1].step


@pytest.mark.parametrize("group", CALLS)
def test_the_curve_ends_at_the_result_which_it_does_not_change(group, tmp_path):
    result, plain = CALLS[group](log_dir=tmp_path / "new"), CALLS[group]()
    events, each = read(tmp_path / "new"), torch.as_tensor(result.log_z)
    assert torch.equal(each, torch.as_tensor(plain.log_z))
    assert_rises(curve := events.Scalars(f"{group}/log_z"))
    last = each[-1] if group == "mbar" else each.mean()
    assert curve[-1].value == pytest.approx(float(last), abs=1e-5)
    assert events.Scalars(f"{group}/std_error")[-1].value > 0
    if group != "mbar":
        assert curve[-1].step == result.num_calls
        assert events.Scalars(f"{group}/ess")[-1].value > 1
        assert 0.2 < events.Scalars(f"{group}/forecast_calls")[-1].value / result.num_calls < 1.1
        assert events.Tags()["histograms"]


def test_the_chains_show_their_estimate_and_their_modes(tmp_path):
    prior = Normal(torch.zeros(320).double(), 1.0)
    result = tm.evidence(lambda x: -x.square().sum(1), prior, 0.05, seed=0, log_dir=tmp_path)
    events = read(tmp_path)
    assert_rises(curve := events.Scalars("evidence/log_z"))
    assert curve[-2].value == pytest.approx(result.log_z, abs=0.3)
    assert events.Scalars("evidence/num_modes")[0].value == 1


def test_events_can_be_read_before_the_run_ends(tmp_path):
    seen = []

    def log_target(x):
        seen.append("estimate/log_z" in read(tmp_path).Tags()["scalars"])
        return two_hills(x)

    tm.estimate(log_target, PRIOR, seed=0, log_dir=tmp_path)
    assert (seen[0], seen[-1]) == (False, True)


def test_a_resumed_run_continues_its_curves(tmp_path):
    options = {
        "tolerance": 0.002,
        "seed": 0,
        "checkpoint": tmp_path / "run.pt",
        "log_dir": tmp_path,
    }
    whole, left = CALLS["evidence"](tolerance=0.002), [math.inf]

    def log_likelihood(x):
        left[0] -= len(x)
        if left[0] < 0:
            raise KeyboardInterrupt
        return two_hills(x)

    left[0] = 0.8 * whole.num_calls
    with pytest.raises(KeyboardInterrupt):
        tm.evidence(log_likelihood, PRIOR, **options)
    before, left[0] = read(tmp_path).Scalars("evidence/log_z"), math.inf
    assert_identical(tm.evidence(log_likelihood, PRIOR, **options), whole)
    assert_rises(after := read(tmp_path).Scalars("evidence/log_z"))
    assert after[: len(before)] == before
    assert after[-1].step == whole.num_calls


@pytest.mark.parametrize("group", CALLS)
def test_a_folder_that_cannot_be_written_is_an_error_before_the_run(group, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="log_dir cannot be written"):
        CALLS[group](log_dir=tmp_path / "file" / "logs")
    with pytest.raises(TypeError, match="log_dir must be the path"):
        CALLS[group](log_dir=True)


def test_only_the_first_process_writes(tmp_path):
    (tmp_path / "job.py").write_text(
        "import torch, torchmis as tm\n"
        "tm.estimate(lambda x: -x**2, torch.distributions.Normal(0.0, 1.0), log_dir='logs')\n"
    )
    assert torchrun("job.py", cwd=tmp_path).returncode == 0
    assert len(list((tmp_path / "logs").iterdir())) == 1
    assert read(tmp_path / "logs").Scalars("estimate/log_z")[-1].step > 16_000

"""Tests that need the simulated device. `test_devices.py` runs them in a process of their own."""

import math
import pickle
import warnings

import pytest
import torch
from torch.distributions import Normal

import torchmis as tm
from benchmarks.gpu import faults, timings
from tests import second_device
from tests.second_device import CARD, DeviceSideAssert
from torchmis.densities.gaussians import cholesky
from torchmis.ops.portable import try_cholesky
from torchmis.problems import running_example
from torchmis.running.processes import Processes

slow = pytest.mark.slow
QUICK = ("probes beyond a table", "evidence, ended on a CPU")


@pytest.fixture(scope="module")
def card():
    with second_device.second_device() as device:
        yield device


@pytest.fixture(scope="module")
def lightning(card):
    second_device.teach_lightning(card)


def test_it_behaves_as_cuda_does(card):
    x = torch.ones(3, device=card) * torch.tensor(2.0)
    waits, first = second_device.WAITS.total(), torch.zeros_like(x).long()
    assert float(x.sum()) == 6
    assert second_device.WAITS.total() == waits + 1
    for refused in (
        lambda: x + torch.ones(3),
        lambda: torch.ones(3)[first],
        x.numpy,
        lambda: pickle.dumps(x),
        lambda: x.median(0),
        lambda: x.index_put((first,), x.cumsum(0)),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            refused()
    with pytest.raises(DeviceSideAssert):
        x[first + 3]
    assert not torch.linalg.cholesky_ex(x.diag() * math.nan).info


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in faults.CASES]
)
def test_what_goes_wrong_only_on_a_gpu(name, card, request):
    if "training" in name:
        request.getfixturevalue("lightning")
    assert faults.CASES[name](card).is_right


def test_a_small_run_is_one_block_and_one_batch(card):
    sizes, pool = [], running_example.proposal(300, device=card)
    tm.estimate(lambda x: sizes.append(len(x)) or running_example.log_target(x), pool, seed=0)
    assert max(sizes) == 32 * 500


def test_a_matrix_of_nan_has_no_factor(card):
    matrices = torch.tensor([[[4.0]], [[math.nan]], [[-1.0]]]).to(card)
    assert try_cholesky(matrices)[1].tolist() == [False, True, True]
    assert cholesky(matrices[:1]).item() == 2


def test_a_resumed_step_is_not_paid_for_again_if_last_digits_vary(card, monkeypatch, tmp_path):
    monkeypatch.setattr(CARD, "is_noisy", True)

    def run(counter, **options):
        box = tm.BlackBox(counter(lambda x: -((x - 1) ** 2).sum(1) * 5000), vectorized=True)
        return tm.evidence(box, Normal(faults.on(card, [0, 0]), 1), 0.1, seed=0, **options)

    run(whole := faults.Card())
    with pytest.raises(torch.OutOfMemoryError):
        run(first := faults.Card(total=1050), checkpoint=tmp_path / "run.pt")
    stored = torch.load(tmp_path / "run.pt")
    assert "tempering" in stored["progress"]["journal"]["step"]  # which draws by running sums
    run(rest := faults.Card(), checkpoint=tmp_path / "run.pt")
    assert first.points + rest.points - len(stored["witness"][1]) == whole.points


def test_processes_exchange_nothing_that_is_on_a_card(card, monkeypatch):
    def gather(outcomes, outcome):
        outcomes[:] = [pickle.loads(pickle.dumps(outcome))] * 2

    monkeypatch.setattr(torch.distributed, "all_gather_object", gather)
    sent = {"query": Processes(torch.ones(2, device=card), 3)}
    assert Processes(0, 2).first(lambda: sent)["query"].rank.tolist() == [1, 1]


@slow
@pytest.mark.parametrize("fails", [False, True])
def test_training_leaves_the_pool_and_the_target_on_their_device(fails, card, lightning):
    from pytorch_lightning.callbacks import LambdaCallback

    from torchmis.training.trainer import local_trainer

    class Target(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("centre", faults.on(card, [0.5]))

        def forward(self, x):
            return -(x - self.centre).square() / 2

    target, pool = Target(), tm.LearnableMixture(faults.on(card, [-1, 1]), 1.5)
    module = tm.EstimationModule(target, pool, seed=0, validation_replicates=8)
    stop = LambdaCallback(on_train_batch_end=lambda *_: 1 / (not fails))
    with pytest.raises(ZeroDivisionError) if fails else warnings.catch_warnings():
        local_trainer(card, max_steps=2, callbacks=[stop]).fit(module)
    assert pool.means.device == target.centre.device == card
    assert module.cpu().proposal.means.is_cpu


@slow
@pytest.mark.parametrize("group", timings.GROUPS)
def test_each_timing_runs_off_the_cpu_and_agrees_with_it(group, card, lightning, monkeypatch):
    monkeypatch.setattr(timings, "against_jax", lambda *_: "")
    row = next(iter(timings.GROUPS[group].values()))(timings.Bench(card, True, False))
    assert not row.failed
    assert "× the CPU" in row.text

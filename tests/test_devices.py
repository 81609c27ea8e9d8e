"""Every entry point on a simulated second device, and the commands that check a real one."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.distributions import Categorical, Laplace, Normal
from torch.profiler import profile

import torchmis as tm
from tests.support import ROOT, python
from torchmis.cli import main
from torchmis.cli.exact_cases import CASES, Case, Outcome
from torchmis.cli.isolation import Row, run_apart
from torchmis.ops.tiles import tile_memory
from torchmis.running.memory import Budget

slow = pytest.mark.slow
QUICK = ["balance", "gf2", "families", "evidence"]


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (QUICK, []),
        pytest.param([*CASES.keys() - QUICK], [], marks=slow),
        pytest.param(["balance", "surrogate", "mala", "training"], ["--fused"], marks=slow),
    ],
)
def test_every_entry_point_is_right_on_a_second_device_and_seldom_waits(names, options):
    done = python("-m", "tests.second_device", *options, *sorted(names), cwd=ROOT, timeout=600)
    assert done.returncode == 0, done.stderr
    rows = {row["name"]: row for row in map(json.loads, done.stdout.splitlines())}
    assert rows.keys() == set(names)
    for name, row in rows.items():
        assert row["is_right"], row
        # Fitting a pool decides as it goes. A move never waits, and a block does at its end.
        each = 20 if name.startswith(("evidence", "each")) else 0.5
        assert row["waits"] < 550 + each * row["batches"], row


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=slow)])
def test_on_the_second_device(marks):
    done = python(
        "-m", "pytest", "tests/on_the_second_device.py", "-m", marks, cwd=ROOT, timeout=900
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("family", [Normal, Laplace])
def test_a_backward_pass_on_another_thread_keeps_to_the_budget(family, as_on_a_gpu):
    """Gaussians have tiles of their own, and other families are recomputed."""
    means, limit = torch.randn(512, dtype=torch.float64, requires_grad=True), 2**17
    pool = tm.Mixture(Categorical(torch.ones(512)), family(means, 1.0))
    with tile_memory(limit):
        total = pool.log_prob(torch.randn(512, dtype=torch.float64)).sum()

    def backward():
        with profile(profile_memory=True) as seen:
            total.backward()
        return max(event.self_cpu_memory_usage for event in seen.events())

    with ThreadPoolExecutor(1) as thread:
        assert 0 < thread.submit(backward).result() <= limit


def test_the_default_budget_leaves_half_of_what_a_card_has_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0)
    for free, expected in [(70e9, 2**32), (3e9, 2**30), (0, 2**20)]:
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, 80e9))
        assert Budget.of(None, torch.device("cuda")).num_bytes == expected


def test_check_reports_each_verdict_and_fails_if_one_does(monkeypatch, capsys):
    assert main(["check", "--device", "cpu", "--only", "gf2"]) == 0
    assert "No checks failed" in capsys.readouterr().out
    cases = {"broken": Case(len), "off": Case(partial(Outcome, 1.0, 0.1))}
    monkeypatch.setattr("torchmis.cli.check.CASES", cases)
    assert main(["check", "--device", "cpu"]) == 1
    report = capsys.readouterr().out
    assert report.index("CRASHED") < report.index("TypeError") < report.index("WRONG")


def test_a_lost_process_costs_one_row_and_a_hang_only_the_time_allowed():
    fine = partial(Row, "ok", "")
    rows = dict(run_apart({"dies": partial(os._exit, 3), "next": fine}))
    assert rows == {"dies": ("CRASHED", "its process ended with status 3"), "next": fine()}
    rows = run_apart({"hangs": partial(time.sleep, 1e4), "next": fine}, time.monotonic() + 0.5)
    assert [row.verdict for _, row in rows] == ["LATE", "LATE"]


@slow
def test_the_benchmark_needs_no_jsonargparse_and_no_mpi_library(tmp_path, monkeypatch):
    (tmp_path / "jsonargparse.py").write_text("raise ModuleNotFoundError('jsonargparse')")
    (tmp_path / "mpi4py-4.1.dist-info").mkdir()
    (tmp_path / "mpi4py-4.1.dist-info" / "METADATA").write_text("Name: mpi4py\nVersion: 4.1\n")
    (tmp_path / "mpi4py.py").write_text("def __getattr__(name):\n    raise RuntimeError(name)\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    options = ("--device", "cpu", "--quick", "--out", tmp_path / "gpu.txt")
    done = python("-m", "benchmarks.gpu", *options, cwd=ROOT, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert (tmp_path / "gpu.txt").read_text() == done.stdout
    assert all(f"\n{name} " in done.stdout for name in CASES)

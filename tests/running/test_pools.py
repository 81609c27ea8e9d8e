"""A likelihood and its data reach each worker of a pool once."""

import multiprocessing
import os
import pickle
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchmis as tm
from torchmis.running import shipping

PRIOR = torch.distributions.Normal(torch.zeros(2).double(), 1)


class Logged:
    """Writes down each process that unpickles it."""

    def __init__(self, log, centre=1.0):
        self.log, self.centre = log, centre

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a") as file:
            file.write(f"{os.getpid()}\n")

    def __call__(self, x):
        return -((x - self.centre) ** 2).sum(-1)


class Remote:
    """One worker that shares neither memory nor files with the caller."""

    def map(self, function, pieces):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(shipping, "_own", {})
            patch.setattr(shipping, "_read", lambda *_: None)
            return list(map(pickle.loads(pickle.dumps(function)), pieces))


def run(likelihood, pool=None):
    return tm.evidence(tm.BlackBox(likelihood, True, pool, costly=False), PRIOR, 0.05, seed=0).log_z


def test_each_process_gets_it_once_in_a_run_and_anew_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    likelihood = Logged(tmp_path / "log")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert run(likelihood, pool) == run(likelihood)
        arrivals = likelihood.log.read_text().split()
        assert 0 < len(arrivals) == len(set(arrivals))
        likelihood.centre = 0.0
        assert run(likelihood, pool) == run(likelihood)
    assert not list(tmp_path.glob("torchmis-*"))


def test_a_worker_on_another_machine_has_it_sent_once(tmp_path):
    likelihood = Logged(tmp_path / "log")
    assert run(likelihood, Remote()) == run(likelihood)
    assert len(likelihood.log.read_text().split()) == 1


def test_threads_need_no_pickle_and_errors_reach_the_caller():
    with ThreadPoolExecutor(2) as pool:
        assert run(lambda x: -(x**2).sum(1), pool) == run(lambda x: -(x**2).sum(1))
        with pytest.raises(ZeroDivisionError):
            run(lambda _: 1 / 0, pool)


def test_a_file_with_other_content_is_not_unpickled(tmp_path):
    (path := tmp_path / "file").write_bytes(pickle.dumps(Logged(tmp_path / "log")))
    assert shipping._read(path, b"another digest") is None
    assert not (tmp_path / "log").exists()

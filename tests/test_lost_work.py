"""Inputs that once lost work, hung or crashed."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_right, double
from torchmis.cli import main
from torchmis.running.tables import read_table

STANDARD = D.Normal(double(0.0), 1)
CONFIG = """log_target: torchmis.problems.running_example.log_target
proposal: torchmis.problems.running_example.proposal
replicates: 2
"""
ALIASES = ", ".join(f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(9))


def test_a_second_run_on_one_checkpoint_is_refused(tmp_path):
    def starts_another(x):
        with pytest.raises(ValueError, match="in use by another run"):
            tm.evidence(torch.cos, STANDARD, checkpoint=tmp_path / "run.pt")
        return -x * x

    (tmp_path / "run.pt").touch()  # as a scheduler leaves it
    assert tm.evidence(starts_another, STANDARD, 0.1, checkpoint=tmp_path / "run.pt").reliable
    assert [path.name for path in tmp_path.iterdir()] == ["run.pt"]


def test_a_checkpoint_notices_a_change_to_any_one_row(tmp_path):
    def run(seen):
        rows, path = torch.arange(len(seen)), tmp_path / "run.pt"
        return tm.evidence_each(
            lambda x, at: -((x - seen[at]) ** 2), STANDARD, rows, 0.2, checkpoint=path
        )

    run(seen := torch.zeros(70))
    for row in (3, 41, 69):
        with pytest.raises(ValueError, match="log_likelihood changed"):
            run(seen.index_fill(0, torch.tensor(row), 0.01))


def test_a_partition_function_keeps_its_pilots(tmp_path):
    sizes, start = [], D.Bernoulli(double([0.5] * 8))

    def run():
        sizes.clear()
        options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
        return tm.partition_function(lambda x: sizes.append(len(x)) or x.sum(1), start, **options)

    first, again = run(), run()
    assert (again.log_z, again.num_calls) == (first.log_z, first.num_calls)
    assert sum(sizes) < first.num_calls / 8


def test_a_point_null_enters_a_bayes_factor():
    def log_likelihood(p):
        return D.Binomial(10, p["p"]).log_prob(double(7))

    null = tm.evidence(log_likelihood, {"p": 0.5})
    factor = tm.bayes_factor(null, tm.evidence(log_likelihood, {"p": stats.uniform()}, seed=0))
    assert (null.log_z, null.std_error) == pytest.approx((math.log(120 / 1024), 0))
    assert abs(factor.log_value - math.log(11 * 120 / 1024)) < 4 * factor.std_error
    assert "(reliable)" in str(null)


def test_a_law_of_ones_own_need_not_be_frozen():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

        def _cdf(self, x):
            return x * x

        def _ppf(self, q):
            return q**0.5

    assert_right(tm.evidence(torch.log, Ramp(a=0, b=1), seed=0), math.log(2 / 3), 0.01)


def test_a_column_that_the_target_never_reads_is_named():
    draws = dict(
        zip(("mean", "replica"), np.random.default_rng(0).normal(size=(2, 500)), strict=True)
    )
    with pytest.raises(ValueError, match="does not depend on 'replica'"):
        tm.evidence_from_draws(lambda p: -(p["mean"] ** 2) / 2, draws, seed=0)


def test_compare_keeps_the_warnings():
    result = tm.evidence(lambda x: -x * x, STANDARD, 1e-4, max_calls=5000, seed=0)
    assert result.warnings[0] in str(tm.compare({"only": result}))


def test_a_tolerance_beyond_reach_is_refused():
    with pytest.raises(ValueError, match="tolerance must be at least"):
        tm.evidence_each(torch.mul, STANDARD, torch.zeros(8), 1e-9)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("[" * 3000 + "]" * 3000, "nested"),
        ("&a [*a]", "nested"),
        (f"[&a0 [1], {ALIASES}]", "aliases expand"),
        ("[" + "1.5, " * 500_000 + "]", "2 MB"),
    ],
    ids=["deep", "cyclic", "aliases", "large"],
)
def test_a_config_beyond_the_limits_is_refused(value, words, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text(f"{CONFIG}nan: {value}")
    assert main(["estimate", f"--config={tmp_path / 'config.yaml'}"]) == 2
    assert words in capsys.readouterr().err


def test_paths_are_taken_as_typed_and_tried_before_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("config.yaml").write_text(CONFIG)
    assert main(["estimate", "--config=config.yaml", "--out", "new/" + "x" * 300]) == 2
    assert "log Z" not in capsys.readouterr().out
    assert main(["estimate", "--config=config.yaml", "--checkpoint", "run #1.ckpt"]) == 0
    assert sorted(path.name for path in Path().iterdir()) == ["config.yaml", "run #1.ckpt", "runs"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a  b\tc\n1  2.5\t3\t\n4  5.5\t6\t\n", [2.5, 5.5]),
        ("a b\n1 0.3182-140\n2 1.0D+00\n", [0.3182e-140, 1.0]),
        (2 * "lp__,b\n0,9\n# Adaptation terminated\n0,1\n0,2\n", [1, 2, 1, 2]),
        (
            ",".join(["b", *(f"x.{n}" for n in range(16_000))])
            + "\n"
            + ",".join(["0.12345678"] * 16_001),
            [0.12345678],
        ),
    ],
    ids=["spaces and tabs", "Fortran", "joined chains", "wide"],
)
def test_chain_files(text, expected, tmp_path):
    (tmp_path / "chain.txt").write_text(text)
    assert read_table(tmp_path / "chain.txt").columns["b"].tolist() == expected


def test_a_parameter_may_be_named_draw(tmp_path):
    values = np.random.default_rng(0).normal(size=400)
    (tmp_path / "chain.csv").write_text("chain,draw\n" + "".join(f"1,{x}\n" for x in values))
    result = tm.evidence_from_draws(lambda p: -(p["draw"] ** 2) / 2, tmp_path / "chain.csv", seed=0)
    assert_right(result, math.log(math.tau) / 2, 0.01)

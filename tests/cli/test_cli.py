import csv
import json
import math
import re
import sys

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmis as tm
from tests.support import ROOT, python, torchrun
from torchmis import plots
from torchmis.cli import main
from torchmis.problems import running_example

CONFIGS = ROOT / "configs"
EXAMPLE = CONFIGS / "running_example.yaml"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def run(tmp_path):
    def run(command, config, *options, out="out"):
        assert main([command, "--config", str(config), "--out", out, *map(str, options)]) == 0
        return json.loads((tmp_path / out / "result.json").read_text())

    return run


@pytest.mark.parametrize(
    ("command", "name", "log_z"),
    [("estimate", "running_example", 0), ("evidence", "eight_schools", -31.3113)],
)
@pytest.mark.slow
def test_a_run_writes_enough_to_repeat_it(run, command, name, log_z):
    first = run(command, CONFIGS / f"{name}.yaml", "--seed", "null")
    assert abs(first["log_z"] - log_z) < 4 * first["std_error"] < 0.04
    assert run(command, "out/config.yaml", out="again") == first
    assert tm.Result.load("out/result.pt").log_z == first["log_z"]
    events = EventAccumulator("out").Reload()
    assert events.Scalars(f"{command}/log_z")[-1].value == pytest.approx(first["log_z"])
    assert f"{command}/replicate_log_z" in events.Tags()["histograms"]


def test_evidence_takes_its_limits_and_shows_its_modes(run, tmp_path, capsys):
    (tmp_path / "two_modes.py").write_text(
        "import torch\ndef likelihood(x): return -((x.abs() - 1) / 0.1) ** 2\n"
        "def prior(): return torch.distributions.Normal(0.3, 1.0)\n"
    )
    (tmp_path / "two.yaml").write_text(
        "log_likelihood: two_modes.likelihood\nprior: two_modes.prior\nseed: 0"
    )
    usual = run("evidence", "two.yaml", "--max_seconds", 1000)
    assert "2 modes" in capsys.readouterr().out
    events = EventAccumulator("out").Reload()
    shares = [event.value for event in events.Scalars("evidence_by_mode/share")]
    assert shares == pytest.approx([0.645, 0.355], abs=0.02)
    assert "pictures/posterior" in events.Tags()["images"]
    assert (
        run("evidence", "two.yaml", "--effort", 0.2, out="less")["num_calls"]
        < usual["num_calls"] / 2
    )


@pytest.mark.parametrize("loc", ['"0.5"', '["0.5", 1]'])
def test_a_quoted_number_is_named(loc, tmp_path, capsys):
    (tmp_path / "quoted.yaml").write_text(
        "log_target: torchmis.problems.running_example.log_target\nproposal:\n"
        f"  class_path: torch.distributions.Normal\n  init_args: {{loc: {loc}, scale: 2}}"
    )
    assert main(["estimate", "--config", "quoted.yaml"]) == 2
    assert "loc is the text" in capsys.readouterr().err


def test_box_plots_of_k_eff():
    pool = running_example.proposal(300)
    result = tm.estimate(running_example.log_target, pool, seed=0)
    figure = plots.comparison(running_example.log_target, {"": (pool, {"BH": result})}, k_eff=True)
    heights = {float(line.get_ydata()[0]) for line in figure.axes[2].lines if len(line.get_ydata())}
    middle = float(result.replicate_k_eff.double().quantile(0.5))
    assert all(
        any(height == pytest.approx(middle / size) for height in heights) for size in (300, 500)
    )


def test_runs_never_overwrite(run, tmp_path, capsys):
    first = run("estimate", EXAMPLE, "--replicates", 2)
    assert main(["estimate", "--config", str(EXAMPLE), "--out", "out"]) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert json.loads((tmp_path / "out/result.json").read_text()) == first
    for _ in range(2):
        assert main(["estimate", "--config", str(EXAMPLE), "--replicates=2"]) == 0
    assert len(list(tmp_path.glob("runs/*/result.json"))) == 2


def test_the_users_own_module(run, tmp_path):
    (tmp_path / "my_model.py").write_text(
        "import torch\ndef target(x): return -x.abs()\n"
        "def pool(scale=1.0): return torch.distributions.Cauchy(0.0, scale)\n"
    )
    (tmp_path / "mine.yaml").write_text(
        "log_target: my_model.target\nproposal: my_model.pool\nseed: 0"
    )
    options = ["--proposal.scale", 2, "--estimator", "ModifiedAIS", "--estimator.schedule", 2]
    result = run("estimate", "mine.yaml", *options, "--estimator.move", "MALA")
    assert abs(result["log_z"] - math.log(2)) < 4 * result["std_error"] < 0.05
    assert result["estimator"] == "ModifiedAIS"


@pytest.mark.parametrize(
    ("encoding", "newline", "size", "concentration"),
    [
        ("utf-8-sig", "\n", "3e4", "inf"),
        ("utf-16", "\r\n", "30_000", "Infinity"),
        ("utf-8", "\r\n", "3.0e+4", ".inf"),
        ("utf-8", "\r", "30000.0", ".Inf"),
    ],
)
def test_configs_as_people_save_them(run, tmp_path, encoding, newline, size, concentration):
    clean = run("estimate", EXAMPLE, "--proposal.concentration", ".inf", "--replicates", 2)
    text = EXAMPLE.read_text().replace("30000", size).replace("tion: 2", f"tion: {concentration}")
    text = "# é\n" + text.replace("mean: 0.5", "mean: 5e-1").replace("samples: 500", "samples: 5e2")
    (tmp_path / "saved.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert run("estimate", "saved.yaml", "--replicates", 2, out="variant") == clean


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-be"])
def test_a_config_in_another_encoding_is_refused_with_the_cure(encoding, tmp_path, capsys):
    (tmp_path / "saved.yaml").write_text("# é\n" + EXAMPLE.read_text(), encoding)
    assert main(["estimate", "--config", "saved.yaml"]) == 2
    assert "saved.yaml: not UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--replicats 3", "'replicats'.*'replicates'"),
        ("--estimator BalanceHeuristik", "'BalanceHeuristik'.*'BalanceHeuristic'"),
        ("--estimator torchmis.ModifiedAis", "'ModifiedAis'.*'ModifiedAIS'"),
        ("--proposal.init_args.maen 0.2", "'maen'.*'mean'"),
        ("--log_target torchmis.problems.runing_example.log_target", "'running_example'"),
        ("--estimator RaoBlackwell --estimator.counts fixed", "'counts'"),
        ("--num_samples 0", "num_samples"),
        ("--num_samples many", "num_samples"),
        ("--format_version 2", "newer"),
        ("--device gpu", "device"),
        ("--config absent.yaml", "absent.yaml"),
        ("--seed", "needs a value"),
    ],
)
def test_mistakes_get_one_line(options, words, capsys, tmp_path):
    assert main(["estimate", "--config", str(EXAMPLE), *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(words, line)
    assert not list(tmp_path.iterdir())


def test_help_does_not_load_lightning():
    finished = python("-X", "importtime", "-m", "torchmis", "tune", "--help")
    assert "--max_steps" in finished.stdout
    assert "lightning" not in finished.stderr


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("learn_means", ["--max_steps", 75]),
        (
            "learn_schedule",
            ["--max_steps", 20, "--estimator.schedule.steps", 6, "--estimator.move.steps", 2],
        ),
    ],
)
def test_estimate_starts_from_what_tune_learned(run, capsys, name, options):
    tuned = run("tune", CONFIGS / f"{name}.yaml", "--test_replicates", 100, *options)
    assert f"{tuned['variance_before']:.4g} before" in capsys.readouterr().out
    run("estimate", "out/estimate.yaml", "--replicates", 100, "--seed", 0, out="next")
    variance = tm.Result.load("next/result.pt").replicate_log_z.var()
    assert max(variance, tuned["variance_after"]) < tuned["variance_before"] / 3


@pytest.mark.parametrize(
    "config", sorted((CONFIGS / "paper").glob("*.yaml")), ids=lambda path: path.stem
)
def test_paper_configs(run, config, tmp_path):
    small = "{'=<b>$x^': {num_components: 40}}"
    rows = run("compare", config, "--num_samples", 20, "--replicates", 1, "--panels", small)["rows"]
    table = list(csv.DictReader((tmp_path / "out/table.csv").read_text().splitlines()))
    assert [float(line["log_z"]) for line in table] == [float(row["log_z"]) for row in rows]
    assert table[0]["panel"] == "'=<b>$x^"
    assert (tmp_path / "out/figure.png").read_bytes().startswith(b"\x89PNG")
    if config.stem == "balance_heuristic":
        assert rows[1]["num_samples"] == round(20 * rows[0]["k_eff"] / 40)


def test_example_configs_can_be_copied(tmp_path):
    assert main(["configs"]) == 0
    assert (tmp_path / "configs/running_example.yaml").read_text() == EXAMPLE.read_text()
    assert main(["configs"]) == 2


@pytest.mark.slow
def test_only_the_first_process_writes(run, tmp_path):
    alone = run("estimate", EXAMPLE, "--replicates", 7)
    finished = torchrun(
        "-m", "torchmis", "estimate", "--config", EXAMPLE, "--replicates", 7, cwd=tmp_path
    )
    assert finished.stdout.count("log Z =") == 1, finished.stderr
    (written,) = tmp_path.glob("runs/*/result.json")
    assert json.loads(written.read_text())["log_z"] == pytest.approx(alone["log_z"], abs=1e-12)

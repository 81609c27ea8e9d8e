"""Every block of the README and the manual runs or is what was printed, and the site builds."""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchmis as tm
from scripts import run_docs
from tests.support import ROOT, assert_right, python
from torchmis.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {
    ("tutorial-planets.md", "python"),
    ("tutorial-partition.md", "python"),
    ("tutorial-digits.md", "python"),
    ("stan.md", "python"),
    ("cli.md", "sh"),
    ("scaling.md", "sh"),
}
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
ESTIMATE = rf"({NUMBER})(?: ± |, std_error=)({NUMBER})"


def pages_with(language):
    return [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * ((page.name, language) in SLOW))
        for page in PAGES
        if run_docs.blocks(page, language)
    ]


@pytest.mark.parametrize("page", pages_with("python"))
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    """Another machine rounds differently, so the words must match and the estimates agree."""
    monkeypatch.chdir(tmp_path)
    names, outputs = run_docs.run(page)
    assert any(isinstance(value, tm.Result | tm.Results | tm.States) for value in names.values())
    for shown, printed in zip(run_docs.blocks(page, "text"), outputs, strict=True):
        words = [set(re.findall(r"[^\W\d]{2,}", text)) for text in (shown, printed)]
        assert words[0] == words[1] != set()
        for pair in zip(re.findall(ESTIMATE, shown), re.findall(ESTIMATE, printed), strict=True):
            (one, error), (other, other_error) = (map(float, estimate) for estimate in pair)
            assert abs(one - other) <= 4 * math.hypot(error, other_error)


@pytest.mark.parametrize("page", pages_with("sh"))
def test_commands_run(page, tmp_path):
    """The set-up and the test command are what started this test, so they are left out."""
    script = "".join(run_docs.blocks(page, "sh"))
    script = re.sub(r"scripts/setup\.sh \w* ?&& \.venv/bin/|(?m:^scripts/test\.sh.*)", "", script)
    if "torchmis configs" not in script:
        shutil.copytree(ROOT / "configs", tmp_path / "configs")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
    done = subprocess.run(["bash", "-ec", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    assert "(reliable)" in done.stdout


@pytest.mark.parametrize("page", pages_with("yaml"))
def test_configs_run(page, tmp_path):
    (config,) = run_docs.blocks(page, "yaml")
    (tmp_path / "shown.yaml").write_text(config, encoding="utf-8")
    options = [f"--config={tmp_path / 'shown.yaml'}", "--num_samples=50", "--seed=0"]
    assert main(["estimate", *options, f"--out={tmp_path / 'run'}"]) == 0
    assert_right(tm.Result.load(tmp_path / "run" / "result.pt"), 0, 0.1)


def test_no_block_is_of_a_kind_that_is_not_run():
    found = {kind for page in PAGES for kind, _ in run_docs.BLOCK.findall(page.read_text("utf-8"))}
    assert found == {"python", "text", "sh", "yaml"}


@pytest.mark.slow
def test_the_site_builds_without_warnings(tmp_path):
    done = python("-m", "sphinx", "--fail-on-warning", "--quiet", ROOT / "docs", tmp_path)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference.html").read_text(encoding="utf-8")
    assert [name for name in tm.__all__ if f'id="torchmis.{name}"' not in reference] == []


def test_links_lead_somewhere():
    for page in PAGES:
        prose = run_docs.BLOCK.sub("", page.read_text(encoding="utf-8"))
        for target, anchor in re.findall(r"\]\(([^):#]+)#?([^)]*)\)", prose):
            path = page.parent / target
            assert path.exists(), (page.name, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower()


def test_the_api_page_has_every_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in tm.__all__ if f"`{name}" not in text] == []

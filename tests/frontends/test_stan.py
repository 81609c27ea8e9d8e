"""`from_stan`, on programs that are really built. One quick test builds one, and slow ones more."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats

import torchmis as tm
from benchmarks.models import libraries
from benchmarks.models.libraries import in_stan, radon
from tests.support import assert_right, warns_of

pytest.importorskip("httpstan")

SWITCHED = """// Größe: a comment may hold any text
functions {
#include helper.stan
}
data {
  int N, has_prior, index;
  vector[N] y;
  real centre;
}
parameters {
  real<lower=0> size;
  matrix[2, 3] table;
}
model {
  if (has_prior) size ~ normal(centre, 1);
  to_vector(table) ~ normal([1, 2, 3, 4, 5, 6], 0.1);
  y ~ normal(size, 1);
  target += 0 * table[1, index];
}
generated quantities {
  real doubled = twice(size);
}
"""
DATA = {"N": 1.0, "has_prior": True, "index": 1, "y": torch.tensor([0.5]), "centre": np.float32(0)}
NO_DATA = {"N": 0, "y": []}
AS_WRITTEN = stats.norm.logpdf(0.5, 0, 2**0.5) + stats.norm.logcdf(0.25 / 0.5**0.5)


@pytest.fixture
def program(tmp_path, monkeypatch):
    folder = tmp_path / """it's a "folder"; $(echo)"""
    folder.mkdir()
    monkeypatch.setenv("TORCHMIS_CACHE", str(folder / "a cache"))
    (folder / "helper.stan").write_text("real twice(real x) { return 2 * x; }")
    (folder / "my model.stan").write_text(SWITCHED, "utf-8-sig", newline="\r\n")
    return folder / "my model.stan"


def test_a_program_is_built_once_and_keeps_every_constant(program, capsys):
    # Another process wants the same build at the same time.
    code = "import sys, torchmis; torchmis.from_stan(sys.argv[1], sys.argv[2])"
    (file := program.with_name("data.json")).write_text(
        json.dumps(DATA | {"y": [0.5], "centre": 0})
    )
    other = subprocess.Popen([sys.executable, "-c", code, program, file], stderr=subprocess.PIPE)
    result = tm.evidence(tm.from_stan(program, DATA), seed=0)
    messages = capsys.readouterr().err + other.communicate(timeout=300)[1].decode()
    assert other.returncode == 0
    assert messages.count("building") == 1

    assert_right(result, AS_WRITTEN + math.log(2), 0.01)
    assert result.reliable
    assert warns_of(result, "renormalised")
    expected = stats.norm.logpdf(0.5, result.samples["size"])
    assert result.log_likelihoods.numpy() == pytest.approx(expected)
    means = result.expectation(lambda p: p["table"])
    assert means.numpy() == pytest.approx(np.array([[1, 3, 5], [2, 4, 6]]), abs=0.02)
    assert torch.equal(result.samples["doubled"], 2 * result.samples["size"])

    whole = tm.evidence(tm.from_stan(program, file, prior_data=NO_DATA), seed=0)
    assert_right(whole, AS_WRITTEN + math.log(2), 0.01)

    far = tm.from_stan(program, DATA | {"centre": 1e7, "y": [1e7]})
    assert_right(tm.evidence(far, seed=0), stats.norm.logpdf(0, 0, 2**0.5), 0.01)

    flat = tm.evidence(tm.from_stan(program, DATA | {"has_prior": 0}), None, 0.05, seed=0)
    assert not flat.reliable
    assert warns_of(flat, "improper")

    for data, prior_data, words in [
        (DATA | {"has_prior": 0}, NO_DATA, "improper"),
        ({name: DATA[name] for name in DATA.keys() - {"centre"}}, None, "centre"),
        (DATA | {"index": 4}, None, "index 4 out of range"),
        (DATA | {"y": [math.nan]}, None, "rejected every point.*nan"),
        (DATA, {"N": 0}, "prior_data does not suit.*y"),
        (DATA, {"N": 1}, "changes nothing"),
    ]:
        with pytest.raises(ValueError, match=words):
            tm.evidence(tm.from_stan(program, data, prior_data=prior_data), seed=0)


def test_mistakes_are_named_before_anything_is_built(program, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(FileNotFoundError, match=r"C\+\+ compiler.*no-such-compiler"):
        tm.from_stan(program, DATA)
    with pytest.raises(TypeError, match=r"data\['y'\] must hold numbers"):
        tm.from_stan(program, DATA | {"y": ["one"]})
    program.write_text("parameters { real x } model { }")
    with pytest.raises(ValueError, match=r"Syntax error in 'my model\.stan', line 1"):
        tm.from_stan(program, {})


@pytest.mark.slow
def test_a_parameter_with_no_prior_is_flagged(tmp_path):
    (path := tmp_path / "flat.stan").write_text("""
        data { real y, width, link; }
        parameters { real level, other, a, b; }
        model {
          other ~ normal(0, width);
          y ~ normal(level + other, 1);
          target += -square(a + link * b) - (1 - link) * square(b);
        }""")
    result = tm.evidence(tm.from_stan(path, {"y": 1, "width": 2, "link": 0}), seed=0)
    assert not result.reliable
    assert "'level' is improper" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["schools", "centred_schools", "radiata", "ordered_mixture", "radon", "brms"]
)
def test_programs_as_the_manual_writes_them(name, data_models):
    known = {"radon": lambda: radon.LOG_Z, "brms": in_stan.brms_log_z}
    result = tm.evidence(in_stan.translate(*getattr(in_stan, name)()), seed=0)
    assert_right(result, known[name]() if name in known else libraries.log_z(name), 0.01)
    assert result.reliable
    assert name != "radon" or "170 latent" in result.structure


@pytest.mark.slow
def test_draws_are_taken_back_to_the_program_s_coordinates(program):
    model = tm.from_stan(program, DATA)
    first = tm.evidence(model, tolerance=0.05, seed=0)
    draws = first.resample(300, seed=0)
    shapes, inverse = model.inverse
    back = model.present(inverse({name: draws[name] for name in shapes}))
    torch.testing.assert_close(back["table"], draws["table"])
    torch.testing.assert_close(back["size"], draws["size"])
    again = tm.evidence(model, tolerance=0.05, seed=1, draws=draws)
    assert abs(again.log_z - first.log_z) < 4 * math.hypot(first.std_error, again.std_error)
    with pytest.raises(ValueError, match="draws do not suit"):
        tm.evidence(model, draws=draws | {"size": -draws["size"]})

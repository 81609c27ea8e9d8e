"""Draws as other tools and people save them."""

import math

import arviz as az
import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import LKJCholesky, constraints

import torchmis as tm
from tests.support import assert_right, warns_of
from torchmis.frontends.draws.read import read_draws

DRAWS = np.random.default_rng(0).normal(size=(300, 2)).round(4)
ROWS = "".join(f"{mu},{tau}\n" for mu, tau in DRAWS)
FILES = {
    "title": ("A report of 2026,\n\nmu,tau\n" + ROWS, "A report"),
    "units": ("mu,tau\nm/s,-\n" + ROWS, "m/s"),
    "two headers": ("Posterior,Posterior\nmu,tau\n" + ROWS, "Posterior"),
    "footer": ("mu,tau\n" + ROWS + "Made by hand,\n", "by hand"),
    "text": ("mu,tau,remark\n" + ROWS.replace("\n", ',"fine, good"\n'), "'remark'"),
    "minus sign": ("mu,tau\n" + ROWS.replace("-", "−"), None),
    "decimal comma": ("mu;tau\r\n" + ROWS.replace(",", ";").replace(".", ","), None),
    "spaces": ("#  mu  tau\n" + ROWS.replace(",", "   "), None),
}


def normal(p):
    return -(p["mu"] ** 2 + p["tau"] ** 2) / 2


@pytest.mark.parametrize(("text", "skipped"), FILES.values(), ids=FILES)
def test_an_ordinary_file_reads_like_a_clean_one(text, skipped, tmp_path):
    (tmp_path / "draws.csv").write_text(text, "utf-8")
    space, u, notes = read_draws(tmp_path / "draws.csv", None, False)
    assert [of.name for of in space.parameters] == ["mu", "tau"]
    assert np.array_equal(u, DRAWS)
    assert [skipped in note for note in notes] == [True] * (skipped is not None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ROWS, "must name all 2 columns"),
        ("mu,tau\n" + ROWS + "0.1,#DIV/0!\n" + ROWS, "line 302 .* '#DIV/0!' for 'tau'"),
        ("mu,mu\n" + ROWS, "two columns named 'mu'"),
        ("mu,tau\n", "no numbers"),
    ],
    ids=["no header", "a formula's error", "one name twice", "empty"],
)
def test_an_ambiguous_file_is_refused_with_its_cause(text, words, tmp_path):
    (tmp_path / "draws.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        tm.evidence_from_draws(normal, tmp_path / "draws.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_table_is_utf_8_or_is_refused_with_the_cure(encoding, tmp_path):
    (path := tmp_path / "draws.csv").write_text("µ,tau\n" + ROWS, encoding)
    if encoding == "utf-8-sig":
        assert read_draws(path, None, False).space.parameters[0].name == "µ"
    else:
        with pytest.raises(ValueError, match=r"draws\.csv is not UTF-8"):
            read_draws(path, None, False)


@pytest.mark.parametrize("tool", ["cobaya", "getdist"])
def test_weighted_chains(tool, tmp_path):
    wide = 3 * np.random.default_rng(0).normal(size=(3000, 2))
    energy, path = (wide**2).sum(1) / 2, tmp_path / "run_1.txt"
    header = "weight minuslogpost mu tau chi2" * (tool == "cobaya")
    np.savetxt(path, np.c_[np.exp(-8 * energy / 9), energy, wide, 2 * energy], header=header)
    if tool == "getdist":
        (tmp_path / "run.paramnames").write_text("mu \\mu\ntau \\tau\nchi2* \\chi^2\n")
    assert read_draws(path, None, False).u.std() == pytest.approx(1, abs=0.1)
    result = tm.evidence_from_draws(normal, path, seed=0)
    assert_right(result, math.log(2 * math.pi), 0.01)
    assert warns_of(result, "'minuslogpost', 'chi2")


def test_what_arviz_extracts_and_a_column_named_posterior():
    data = az.dict_to_dataset({"mu": DRAWS[:, 0].reshape(2, -1), "tau": DRAWS[:, 1].reshape(2, -1)})
    frame = pd.DataFrame(DRAWS, columns=["mu", "posterior"])
    for draws in (az.extract(data), frame):
        assert np.array_equal(read_draws(draws, None, False).u, DRAWS)


def test_a_correlation_factor_printed_with_six_digits():
    factors = LKJCholesky(3, torch.tensor(2.0).double()).sample((200,)).round(decimals=6)
    assert read_draws({"L": factors}, {"L": constraints.corr_cholesky}, False).u.shape == (200, 3)

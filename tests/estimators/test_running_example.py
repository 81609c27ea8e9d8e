"""The running example against the medians and deviations of an independent NumPy program.

That program ran 150 replicates of N = 500, so its own figures are uncertain too.
"""

import math

import pytest

import torchmis as tm
from torchmis.problems import running_example

INF = math.inf
WALK = tm.RandomWalk(10, 2.0)
ESTIMATORS = {
    "BH": tm.BalanceHeuristic(),
    "RB": tm.RaoBlackwell(),
    "uniform": tm.AuxiliaryLabel(),
    "GF1": tm.GF1(),
    "GF2": tm.GF2(),
    "sampled": tm.Combined(),
    "all": tm.Combined("all"),
    "joint": tm.StandardAIS(move=tm.RandomWalk(10, 2.38 * math.sqrt(2 / 500))),
    "gibbs": tm.StandardAIS(move=tm.CollapsedGibbs(10)),
    "modified": tm.ModifiedAIS(move=WALK),
    "SMC": tm.AnnealedSMC(move=WALK),
}
ANNEALED = ("joint", "gibbs", "modified", "SMC")
# fmt: off
TABLE = {
    (3, 0.5, 2): {
        "BH": (0, 0.033), "RB": (-0.01, 0.069), "uniform": (-1.11, 0.07), "GF1": (-1.13, 0.13),
        "GF2": (-0.02, 0.069), "sampled": (-0.01, 0.069),
    },
    (300, 0.5, 2): {
        "BH": (0, 0.068), "RB": (0, 0.097), "uniform": (-0.82, 0.4), "GF1": (-0.82, 0.45),
        "GF2": (0.01, 0.14), "sampled": (0.21, 0.097), "all": (0, 0.11),
    },
    (30_000, 0.5, 2): {
        "BH": (0, 0.07), "GF2": (-0.09, 2.4), "sampled": (4.1, 0.08), "joint": (-0.02, 0.063),
        "gibbs": (0, 0.021), "modified": (0, 0.021), "SMC": (0, 0.019),
    },
    (30_000, 0.35, 20): {"BH": (0, 0.059), "sampled": (3.42, 0.1)},
    (3000, 0.5, INF): {
        "BH": (0, 0.017), "GF1": (0, 0.043), "GF2": (0, 0.035), "sampled": (0.05, 0.021),
    },
    (30_000, 0.5, INF): {
        "BH": (0, 0.02), "GF1": (0, 0.077), "GF2": (0, 0.06), "sampled": (0.29, 0.028),
    },
    (3_000_000, 0.5, INF): {
        "BH": (0, 0.018), "GF1": (-0.05, 0.21), "GF2": (-0.06, 0.18), "sampled": (1.9, None),
    },
    (3000, 0.5, 20): {
        "BH": (0, 0.037), "GF1": (-0.12, 0.32), "GF2": (0, 0.11), "sampled": (0.89, None),
    },
    (3_000_000, 0.5, 20): {
        "BH": (0, 0.033), "GF1": (-7.1, 2.2), "GF2": (-7.3, 2.4), "sampled": (7.53, None),
    },
    (30_000, 0.2, 20): {
        "BH": (0, 0.28), "joint": (0.01, 0.24), "gibbs": (0.01, 0.063), "modified": (0, 0.059),
        "SMC": (0, 0.042),
    },
    (30_000, 0.2, INF): {
        "BH": (-2.5, 1.7), "joint": (-2.1, 1.4), "gibbs": (-0.62, 0.72), "modified": (-0.01, 0.069),
        "SMC": (0.01, 0.056),
    },
}
# fmt: on
UNLISTED_DEVIATION = 0.1  # the most that the table has for the same estimator
KURTOSIS = 6  # twice a normal's, since log Ẑ is skewed


def cells():
    for pool, row in TABLE.items():
        for name in row:
            quick = name not in ANNEALED or (pool[2] == INF and name in ("gibbs", "modified"))
            yield pytest.param(pool, name, marks=() if quick else pytest.mark.slow)


def run(pool, name, replicates=32):
    proposal = running_example.proposal(*pool)
    return tm.estimate(running_example.log_target, proposal, ESTIMATORS[name], 500, replicates, 0)


@pytest.mark.parametrize(("pool", "name"), list(cells()), ids=str)
def test_table(pool, name):
    replicates = 40 if name in ANNEALED else 450
    log_z, (median, deviation) = run(pool, name, replicates).replicate_log_z, TABLE[pool][name]
    # The room comes from the reference alone, so a noisier estimator does not get more of it.
    noise, spread = math.sqrt(1 / 150 + 1 / replicates), deviation or UNLISTED_DEVIATION
    rounding = 0.05 if abs(median) > 2 and spread > 1 else 0.005
    assert abs(log_z.quantile(0.5) - median) < 4 * 1.25 * noise * spread + rounding
    if deviation:
        assert abs(math.log(log_z.std() / deviation)) < 4 * noise * math.sqrt(KURTOSIS - 1) / 2


@pytest.mark.parametrize(("pool", "k_eff"), [((300, 0.5, 2), 243), ((30_000, 0.5, INF), 258)])
def test_k_eff(pool, k_eff):
    assert run(pool, "BH", 150).k_eff == pytest.approx(k_eff, rel=0.01)


@pytest.mark.parametrize("pool", [pool for pool in TABLE if pool[1] > 0.3], ids=str)
def test_easy_settings_are_reliable(pool):
    result = run(pool, "BH")
    assert result.reliable
    assert result.warnings == []


@pytest.mark.parametrize(
    ("pool", "name", "advice"),
    [
        ((30_000, 0.2, INF), "BH", "ModifiedAIS"),
        ((30_000, 0.5, 2), "sampled", "over='all'"),
        ((3000, 0.5, INF), "sampled", "over='all'"),
        ((3_000_000, 0.5, 20), "GF1", "labels that repeat"),
        ((3_000_000, 0.5, 20), "GF2", "labels that repeat"),
        ((3, 0.5, 2), "uniform", "beta='optimal'"),
        ((3, 0.5, 2), "GF1", "too rare"),
    ],
)
def test_wrong_answers_are_flagged_with_advice(pool, name, advice):
    result = run(pool, name)
    assert not result.reliable
    assert advice in " ".join(result.warnings)

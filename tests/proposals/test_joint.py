import math

import pytest
import torch

import torchmis as tm
from tests.support import assert_right, skewed, small_pool
from torchmis.problems import ordered_sample

JOINT = small_pool().joint()


@pytest.mark.parametrize(
    "estimator",
    [
        tm.RaoBlackwell(),
        tm.AuxiliaryLabel(),
        tm.GF1(),
        tm.GF2(),
        tm.Combined("all"),
        tm.ModifiedAIS(tm.GF2(), 3, move=tm.RandomWalk(2)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_ordered_sample(estimator):
    result = tm.estimate(ordered_sample.log_target, ordered_sample.proposal(3), estimator, seed=0)
    assert_right(result, ordered_sample.log_z(3), 0.02)


@pytest.mark.parametrize("estimator", [tm.RaoBlackwell(), tm.GF1(), tm.GF2(), tm.Combined("all")])
def test_the_tuned_path_agrees_with_the_joint_density(estimator):
    tuned, general = (
        tm.estimate(skewed, p, estimator, 20, 4, seed=0) for p in (small_pool(), JOINT)
    )
    torch.testing.assert_close(tuned.replicate_log_z, general.replicate_log_z)


@pytest.mark.parametrize(
    ("sample", "log_prob", "words"),
    [
        (lambda n: (torch.zeros(n), torch.full((n,), 3)), JOINT.log_prob, "out of range"),
        (JOINT.sample, lambda x, labels: x - math.inf, "own draw"),
        (lambda n: torch.zeros(n), JOINT.log_prob, "two tensors"),
        (JOINT.sample, lambda x, labels: x.sum(), "shape"),
    ],
)
def test_bad_joints_name_the_cause(sample, log_prob, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tm.estimate(skewed, tm.JointProposal(sample, log_prob, 3), tm.GF2())


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        tm.ImportanceSampling(),
        tm.ModifiedAIS(),
        tm.ModifiedAIS(tm.GF1(), move_labels=True),
        tm.StandardAIS(tm.GF1(), move=tm.CollapsedGibbs()),
    ],
)
def test_estimators_that_need_a_mixture_say_so(estimator):
    with pytest.raises(TypeError, match="needs a Mixture"):
        tm.estimate(skewed, JOINT, estimator)

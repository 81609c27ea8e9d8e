"""Normalising constants by multiple importance sampling, with error bars that can be trusted."""

from typing import TYPE_CHECKING, Any

from torchmis.annealing.discrete import DiscreteGibbs
from torchmis.annealing.gibbs import CollapsedGibbs
from torchmis.annealing.langevin import Langevin
from torchmis.annealing.modified import AnnealedSMC, ModifiedAIS
from torchmis.annealing.moves import HMC, MALA, RandomWalk
from torchmis.annealing.schedules import AdaptiveSchedule, LearnedSchedule
from torchmis.annealing.standard import StandardAIS
from torchmis.annealing.transition import Transition
from torchmis.bayes.answer.factor import bayes_factor, compare
from torchmis.bayes.described import UnitCube
from torchmis.bayes.evidence import evidence
from torchmis.each.function import evidence_each
from torchmis.estimators.auxiliary import AuxiliaryLabel, PerLabel
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.combined import Combined
from torchmis.estimators.framework import GF1, GF2, GeneralFramework
from torchmis.estimators.heuristics import (
    CutoffHeuristic,
    MaximumHeuristic,
    PowerHeuristic,
    WeightedMIS,
)
from torchmis.estimators.importance import ImportanceSampling
from torchmis.estimators.rao_blackwell import RaoBlackwell
from torchmis.frontends.draws.evidence import evidence_from_draws
from torchmis.frontends.numpyro import from_numpyro
from torchmis.frontends.pymc import from_pymc
from torchmis.frontends.pyro import from_pyro
from torchmis.frontends.stan import from_stan
from torchmis.ops.extras import optional_import
from torchmis.ops.native.library import cpu_kernel
from torchmis.partition.function import partition_function
from torchmis.proposals.joint import JointProposal
from torchmis.proposals.labels import BetaBinomialLabels
from torchmis.proposals.learnable import LearnableMixture
from torchmis.proposals.mixture import Mixture
from torchmis.results.many import Results
from torchmis.results.result import Result
from torchmis.running.blackbox import BlackBox
from torchmis.running.estimate import estimate
from torchmis.states.function import mbar
from torchmis.states.result import States
from torchmis.training.function import log_z

if TYPE_CHECKING:
    from torchmis.training.module import EstimationModule

__version__ = "0.2.0"

__all__ = [
    "GF1",
    "GF2",
    "HMC",
    "MALA",
    "AdaptiveSchedule",
    "AnnealedSMC",
    "AuxiliaryLabel",
    "BalanceHeuristic",
    "BetaBinomialLabels",
    "BlackBox",
    "CollapsedGibbs",
    "Combined",
    "CutoffHeuristic",
    "DiscreteGibbs",
    "EstimationModule",
    "GeneralFramework",
    "ImportanceSampling",
    "JointProposal",
    "Langevin",
    "LearnableMixture",
    "LearnedSchedule",
    "MaximumHeuristic",
    "Mixture",
    "ModifiedAIS",
    "PerLabel",
    "PowerHeuristic",
    "RandomWalk",
    "RaoBlackwell",
    "Result",
    "Results",
    "StandardAIS",
    "States",
    "Transition",
    "UnitCube",
    "WeightedMIS",
    "bayes_factor",
    "compare",
    "cpu_kernel",
    "estimate",
    "evidence",
    "evidence_each",
    "evidence_from_draws",
    "from_numpyro",
    "from_pymc",
    "from_pyro",
    "from_stan",
    "log_z",
    "mbar",
    "partition_function",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, so it waits until it is wanted.
    if name == "EstimationModule":
        from torchmis.training.module import EstimationModule

        return EstimationModule
    if name == "CobayaSampler":  # not in `__all__`, which must import without the extras
        optional_import("cobaya", extra="cobaya")
        from torchmis.frontends.cobaya.sampler import CobayaSampler

        return CobayaSampler
    raise AttributeError(f"module 'torchmis' has no attribute {name!r}")

"""Break one formula at a time in a copy of the package, and check that a test notices.

Usage: python scripts/break_formulas.py [PART OF A NAME ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FORMULAS, ANNEALING = "estimators/test_formulas.py", "annealing/test_algorithms.py"
MOVES, HARD = "annealing/test_moves.py", "bayes/test_evidence.py::test_hard_inputs"
FIT, FAULTS = "bayes/test_fit.py", "estimators/test_faults.py"
LANGEVIN = (
    "annealing/test_transition.py::test_langevin_is_unbiased_for_any_parameters_on_a_bounded_target"
)

# What is broken: (file, right text, wrong text, tests).
BREAKS = {
    "log N in Rao-Blackwell": (
        "estimators/rao_blackwell.py",
        "+ math.log(draws.num_samples)",
        "",
        FORMULAS,
    ),
    "N_l in the balance heuristic": (
        "proposals/draws.py",
        "self._sum_of(self.counts.log(), None)",
        "self._sum_of(self.counts.clamp(max=1).log(), None)",
        FORMULAS,
    ),
    "a step's own weight": (
        "annealing/moves.py",
        "chain.log_prob + log_ratio)",
        "chain.log_prob - log_ratio)",
        "annealing/test_transition.py::test_a_sound_step_gives_z",
    ),
    "the determinant of Langevin's scaling": (
        "annealing/langevin.py",
        " + (before + after).double().sum(2)",
        "",
        LANGEVIN,
    ),
    "the momentum after a bounce": (
        "annealing/langevin.py",
        "None], -first)",
        "None], first)",
        LANGEVIN,
    ),
    "the weights in Fisher's identity": (
        "training/gradients.py",
        "(shares * finite_or_zero(",
        "((shares > 0) / x.shape[1] * finite_or_zero(",
        "training/test_log_z.py::test_the_gradient_of_a_gamma_integral",
    ),
    "the score terms of the bound": (
        "training/gradients.py",
        "log_z + (terms - terms.detach())",
        "log_z + 0 * terms",
        "training/test_log_z.py::test_the_proposal_gets_the_gradient_of_the_bound",
    ),
    "the mean of a screen": (
        "adaptive/designs.py",
        "log_weights + log_factors",
        "log_weights - log_factors",
        "bayes/test_costly.py",
    ),
    "the −1 in ϱ": ("estimators/framework.py", "clamp(min=1) - 1", "clamp(min=1)", FORMULAS),
    "ν ∝ 1/τ": (
        "estimators/combined.py",
        "log_alpha(labels) - log_tau",
        "log_alpha(labels) + log_tau",
        FORMULAS,
    ),
    "√R in the error bar": (
        "results/error_bar.py",
        "* math.sqrt(count / max(1, count - 1))",
        "/ math.sqrt(max(1, count - 1))",
        FORMULAS,
    ),
    "the 1/N of the geometric path": (
        "annealing/path.py",
        "beta) - self.log_size",
        "beta)",
        ANNEALING,
    ),
    "β_t for β_(t+1)": (
        "annealing/modified.py",
        "reweight(path, population, betas[-1])",
        "reweight(path, population, betas[-2])",
        ANNEALING,
    ),
    "the mean weight after resampling": (
        "annealing/smc.py",
        "(due, mean, islands)",
        "(due, mean + 0.02, islands)",
        ANNEALING,
    ),
    "the Hastings ratio": ("annealing/moves.py", "log_ratio + log_hastings", "log_ratio", MOVES),
    "the last half kick": ("annealing/moves.py", "1 if remaining else 0.5", "1", MOVES),
    "the Jacobian of a bijection": (
        "priors/codings.py",
        "x, log_jacobian + _total(",
        "x, _total(",
        f"{HARD}[half normal]",
    ),
    "the Jacobian of L Lᵀ": (
        "priors/transforms.py",
        "size + 1 - row",
        "size - row",
        f"{HARD}[covariance]",
    ),
    "the Student-t constant": (
        "densities/gaussians.py",
        "math.log(FREEDOM / 2)",
        "math.log(FREEDOM)",
        FIT,
    ),
    "the score of a rejection": (
        "annealing/moves.py",
        ", log_rejection)",
        ", 0 * log_rejection)",
        "training/test_gradients.py",
    ),
    "the floor of priority sampling": (
        "results/tally.py",
        "fewer.log_weights.maximum(floor)",
        "fewer.log_weights",
        "results/test_result.py",
    ),
    "the k! copies of switched labels": (
        "adaptive/proposal.py",
        "row - proposal.symmetry.log_copies",
        "row",
        FIT,
    ),
    "the way across an angle's seam": (
        "densities/gaussians.py",
        "if self.periods is not None:\n            angles",
        "if False:\n            angles",
        FIT,
    ),
    "the cross terms of many distances": (
        "densities/gaussians.py",
        "(2 - (rows == columns).to(x))",
        "1",
        FIT,
    ),
    "the widths of a histogram's bins": (
        "adaptive/product.py",
        "(self.masses / self.knots.diff()).log()",
        "self.masses.log()",
        FIT,
    ),
    "the Jacobian of a curved component": (
        "adaptive/autoregressive.py",
        " - log_scale.sum(1) - constant",
        " - constant",
        FIT,
    ),
    "the mass that scouts find": (
        "audit/frontier.py",
        " - math.log(calls)",
        " - math.log(2 * calls)",
        "bayes/test_checks.py",
    ),
    "the history's earlier pools": (
        "adaptive/history.py",
        "log_term.logsumexp(0)",
        "log_term[-1]",
        "bayes/test_rounds.py",
    ),
    "the shares' reserve": (
        "adaptive/shares.py",
        "weights / ((reserved + spare * free) @ densities)",
        "weights",
        FIT,
    ),
    "Laplace's mass": (
        "search/local_modes.py",
        "self.log_p - Gaussians(",
        "self.log_p + Gaussians(",
        "bayes/test_explore.py",
    ),
    "the odds at the frontier": (
        "audit/frontier.py",
        "masses[near].sum() / teams",
        "masses[near].sum() / teams**2",
        "bayes/test_checks.py",
    ),
    "the slope of a quantile": (
        "priors/codings.py",
        "log_normal.detach() - self.law",
        "log_normal.detach() + self.law",
        "bayes/test_faults.py::test_scipy_priors_have_the_right_gradients",
    ),
    "the density of stretched probes": (
        "estimators/probes.py",
        " + log_share - dim * math.log(stretch)",
        " + log_share + dim * math.log(stretch)",
        FAULTS,
    ),
    "the weights of the bias audit": (
        "estimators/bias.py",
        "zero_if_undefined(unbiased)",
        "own",
        FAULTS,
    ),
    "NumPy's own stream": (
        "ops/seeding.py",
        "[seed % 2**32, 1] if independent else seed",
        "seed",
        FAULTS,
    ),
    "the shift of each Sobol replicate": (
        "ops/sobol.py",
        "(replicates, 1, dim)",
        "(1, 1, dim)",
        "estimators/test_sobol.py",
    ),
    "the surrogate's last weight": (
        "annealing/modified.py",
        "log_weights + particles.log_denominator - denominator",
        "log_weights",
        ANNEALING + "::test_a_surrogate_adds_no_bias",
    ),
    "the kernel's gradient in the means": (
        "ops/fused.py",
        "= -first,",
        "= first,",
        "test_kernel.py",
    ),
    "log K! of an ordered prior": (
        "priors/ordered.py",
        " + log_orders",
        "",
        "frontends/test_pymc.py::test_an_ordered_prior_is_renormalised",
    ),
    "the mass of a cut prior": (
        "priors/cuts.py",
        "gain, mass = -log_mass,",
        "gain, mass = 0.0,",
        "frontends/test_bilby.py",
    ),
}


def survives(file: str, right: str, wrong: str, tests: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("torchmis", "tests", "scripts", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "torchmis", file)
        text = path.read_text(encoding="utf-8")
        if right not in text:
            raise SystemExit(f"{file} no longer holds {right!r}")
        path.write_text(text.replace(right, wrong, 1), encoding="utf-8")
        command = [sys.executable, "-m", "pytest", "-x", "-q", f"tests/{tests}"]
        environment = os.environ | {"PYTHONPATH": folder}
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        return finished.returncode != 1  # any other status means that no test failed


if __name__ == "__main__":
    survivors = 0
    for name, change in BREAKS.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        survived = survives(*change)
        survivors += survived
        print("SURVIVED" if survived else "caught  ", name, flush=True)
    sys.exit(survivors)

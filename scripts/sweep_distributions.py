"""Every distribution of PyMC, NumPyro and Pyro: as a prior, as one with a parent, and as data.

A prior's reference is plain Monte Carlo from the library's sampler, and that of data is quadrature
of the library's density. Each run must be right, flagged or refused.

Usage: python scripts/sweep_distributions.py [--libraries pyro] [NAME ...]
"""

import argparse
import collections
import importlib
import inspect
import logging
import math
import sys
import warnings

import numpy as np
import torch
from scipy import special

import torchmis as tm

ROLES = ("prior", "child", "data")
NODES, WEIGHTS = special.roots_hermitenorm(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
DRAWS = 4000  # at each node

COVARIANCE = [[1.0, 0.3, 0.1], [0.3, 1.5, 0.2], [0.1, 0.2, 0.8]]
RING = [[0.0, 1, 1], [1, 0, 1], [1, 1, 0]]
SCALARS = {
    0.3: "p probs psi gate q rho correlation skewness",
    0.4: "mu loc low lower mean phi_loc psi_loc xmin",
    1.3: "scale sigma rate lam b beta concentration0 asymmetry kappa s tau eta c std",
    1.7: "alpha a concentration concentration1 m stability power exponent log_mean",
    2.9: "high upper",
    5.0: "nu df df1 df2",
    6: "n total_count",
    3: "dim dimension K k num_steps steps",
    12: "N",
}
VECTORS = {
    (0.4, -0.2, 0.7): "mu loc",
    (0.2, 0.5, 0.3): "p probs w logits",
    (1.7, 1.2, 2.5): "a concentration cov_diag",
    (-0.5, 0.5, 1.5): "cutpoints",
}
MATRICES = {
    "cov covariance_matrix scale scale_matrix V": COVARIANCE,
    "scale_tril chol": np.linalg.cholesky(COVARIANCE),
    "W adj_matrix": RING,
    "cov_factor": [[1.0], [0.5], [-0.3]],
}
BY_NAME = {name: value for value, names in SCALARS.items() for name in names.split()}
IN_SPACE = BY_NAME | {name: value for value, names in VECTORS.items() for name in names.split()}
IN_SPACE |= {name: value for names, value in MATRICES.items() for name in names.split()}
IN_SPACE |= {"predictor": 0.4, "temperature": 0.7, "alpha": 0.6}
ABSTRACT = ("Distribution", "TorchDistribution", "ExponentialFamily", "Continuous", "Discrete")
UNSCALED = ("n", "total_count", "probs", "p", "w", "W", "adj_matrix", "cutpoints")


ONE, EYE = np.ones(3), np.eye(3)


def normal(tool, *shape):
    law = tool.inner(shape)
    return law.to_event(len(shape)) if shape and hasattr(law, "to_event") else law


# Arguments that their names do not give away. A function gets the library.
BY_LAW = {
    "DiscreteUniform": {"low": -1, "high": 4, "lower": -1, "upper": 4},
    "Categorical": {"p": (0.2, 0.5, 0.3), "probs": (0.2, 0.5, 0.3)},
    "Multinomial": {"n": 6, "total_count": 6, "p": (0.2, 0.5, 0.3), "probs": (0.2, 0.5, 0.3)},
    "KroneckerNormal": {"mu": np.zeros(9), "covs": lambda _: [EYE, np.array(COVARIANCE)]},
    "MvGaussianRandomWalk": {
        "mu": ONE,
        "cov": COVARIANCE,
        "steps": 2,
        "init_dist": lambda tool: tool.library.MvNormal.dist(ONE, EYE),
    },
    "MvStudentTRandomWalk": {
        "mu": ONE,
        "nu": 5,
        "scale": COVARIANCE,
        "steps": 1,
        "init_dist": lambda tool: tool.library.MvNormal.dist(ONE, EYE),
    },
    "RandomWalk": {"init_dist": None, "innovation_dist": None, "steps": 2},
    "Interpolated": {
        "x_points": lambda _: np.linspace(-1, 2, 4),
        "pdf_points": lambda _: np.array([1.0, 3, 2, 1]),
    },
    "OrderedMultinomial": {"eta": 0.4, "cutpoints": (-0.5, 0.5, 1.5), "n": 6},
    "MixtureGeneral": {
        "mixing_distribution": lambda tool: tool.laws.Categorical(ONE[:2] / 2),
        "component_distributions": lambda tool: [tool.inner(), tool.laws.Laplace()],
    },
    "MaskedMixture": {"mask": lambda _: torch.tensor(True), "component0": None, "component1": None},
    "LowerTruncatedPowerLaw": {"low": 0.4, "alpha": -2.5},
    "GaussianCopulaBeta": {
        "concentration1": 1.7 * ONE,
        "concentration0": 1.3 * ONE,
        "correlation_matrix": 0.7 * EYE + 0.3,
    },
    "GaussianCopula": {"marginal_dist": None, "correlation_matrix": 0.7 * EYE + 0.3},
    "SineSkewed": {
        "skewness": (0.3,),
        "base_dist": lambda tool: tool.laws.VonMises(*tool.array([[0.4], [1.3]])).to_event(1),
    },
    "LKJCorrCholesky": {"d": 3, "eta": 1.7},
    **{
        f"{side}TruncatedGamma": {"low": 0.4, "high": 2.9}
        | {"base_dist": lambda tool: tool.laws.Gamma(1.7, 1.3)}
        for side in ("Left", "Right", "TwoSided")
    },
    "GARCH11": {"omega": 0.5, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1.0, "steps": 2},
    "GaussianStateSpace": {
        "num_steps": 2,
        "transition_matrix": 0.7 * EYE,
        "covariance_matrix": EYE,
    },
    "CirculantNormal": {"loc": ONE, "covariance_row": (1.0, 0.3, 0.3)},
    "Dagum": {"concentration": 1.7, "sharpness": 3.0, "scale": 1.3},
    "Wishart": {"nu": 5, "V": COVARIANCE},  # PyMC rounds nu, which quadrature cannot follow
    "Stable": {"stability": 1.7, "skew": 0.3},
    "GeneralizedPareto": {"loc": 0.4, "scale": 1.3, "concentration": 0.2},
    "GaussianScaleMixture": {
        "coord_scale": ONE,
        "component_logits": ONE,
        "component_scale": (0.5, 1, 2),
    },
    "MixtureOfDiagNormals": {"locs": EYE, "coord_scale": EYE + 0.5, "component_logits": ONE},
    "MixtureOfDiagNormalsSharedCovariance": {
        "locs": EYE,
        "coord_scale": ONE,
        "component_logits": ONE,
    },
    "LogNormalNegativeBinomial": {
        "total_count": 5.0,
        "logits": -0.3,
        "multiplicative_noise_scale": 0.3,
    },
    "SineBivariateVonMises": {
        "phi_loc": 0.4,
        "psi_loc": -1.0,
        "phi_concentration": 2.0,
        "psi_concentration": 1.5,
        "correlation": 0.3,
    },
    "GroupedNormalNormal": {
        "prior_loc": ONE,
        "prior_scale": ONE,
        "obs_scale": 1.0,
        "group_idx": lambda tool: tool.xp.arange(3),
    },
    "GaussianHMM": {"transition_matrix": 0.7 * EYE, "observation_matrix": EYE, "duration": 2}
    | dict.fromkeys(
        ("initial_dist", "transition_dist", "observation_dist"), lambda tool: normal(tool, 3)
    ),
    "MixtureSameFamily": dict.fromkeys(
        ("mixture_distribution", "mixing_distribution"),
        lambda tool: tool.laws.Categorical(tool.array(ONE / 3)),
    )
    | {"component_distribution": lambda tool: tool.inner((3,))},
    "Mixture": {"w": (0.2, 0.5, 0.3), "comp_dists": lambda tool: tool.inner((3,))},
    "TransformedDistribution": {
        "base_distribution": None,
        "transforms": lambda tool: [tool.laws.transforms.ExpTransform()],
    },
    "MatrixNormal": {
        "loc": EYE,
        "mu": EYE,
        "scale_tril_row": EYE,
        "scale_tril_column": EYE,
        "rowcov": EYE,
        "colcov": EYE,
    },
    "ZeroSumNormal": {
        "scale": 1.3,
        "sigma": 1.3,
        "event_shape": lambda _: (3,),
        "support_shape": lambda _: (3,),
    },
    "GaussianRandomWalk": {"scale": 1.3, "num_steps": 3, "mu": 0.4, "init_dist": None, "steps": 3},
    "AR": {"rho": (0.5,), "sigma": 1.3, "init_dist": None, "steps": 3},
    "CAR": {
        "mu": ONE,
        "loc": ONE,
        "W": RING,
        "adj_matrix": RING,
        "alpha": 0.6,
        "correlation": 0.6,
        "tau": 1.3,
        "conditional_precision": 1.3,
    },
}


def weight(xp, x):
    """A likelihood that is smooth, bounded, and not symmetric."""
    return -2 * (xp.tanh(x * 1.0 - 0.5) ** 2).mean() + xp.tanh(x * 1.0).flatten()[0]


class PyMC:
    def __init__(self):
        import pytensor.tensor

        self.library, self.xp = importlib.import_module("pymc"), pytensor.tensor
        self.laws = self.library.distributions
        self.array = np.asarray

    def builder(self, law):
        return getattr(law, "dist", None)

    def inner(self, shape=()):
        return self.library.Normal.dist(0.4, 1.3, shape=shape)

    def draws(self, law, arguments, size):
        if law is self.library.CAR:  # whose own sampler does not follow its density
            ring, alpha, tau = (arguments[name] for name in ("W", "alpha", "tau"))
            covariance = np.linalg.inv(tau * (np.diag(ring.sum(1)) - alpha * ring))
            return np.random.default_rng(0).multivariate_normal(arguments["mu"], covariance, size)
        graph = self.laws.shape_utils.change_dist_size(law.dist(**arguments), (size,), expand=True)
        return self.library.draw(graph, random_seed=0, mode="FAST_COMPILE")

    def log_prob(self, law, arguments, value):
        return self.library.logp(law.dist(**arguments), value).sum().eval(mode="FAST_COMPILE")

    def model(self, law, arguments, has_parent, data):
        with self.library.Model() as model:
            x = law("x", **arguments(self.library.Normal("m") if has_parent else 0), observed=data)
            if data is None:
                self.library.Potential("y", weight(self.xp, x[0] if isinstance(x, tuple) else x))
        return tm.from_pymc(model)


class Pyro:
    def __init__(self):
        self.library, self.xp, self.translate = importlib.import_module("pyro"), torch, tm.from_pyro
        self.laws = self.library.distributions

    def array(self, value):
        return torch.as_tensor(np.asarray(value, dtype=None if np.ndim(value) == 0 else float))

    def builder(self, law):
        return law if hasattr(law, "log_prob") else None

    def inner(self, shape=()):
        return self.laws.Normal(self.array(np.full(shape, 0.4)), self.array(1.3))

    def draws(self, law, arguments, size):
        torch.manual_seed(0)
        return law(**arguments).sample((size,)).numpy()

    def log_prob(self, law, arguments, value):
        try:
            return law(**arguments).log_prob(torch.as_tensor(value)).sum().item()
        except ValueError:  # outside the support
            return -math.inf

    def model(self, law, arguments, has_parent, data):
        def model():
            sample = self.library.sample
            parent = sample("m", self.laws.Normal(0.0, 1.0)) if has_parent else 0
            x = sample(
                "x", law(**arguments(parent)), obs=None if data is None else self.xp.asarray(data)
            )
            if data is None:
                self.library.factor("y", weight(self.xp, x))

        return self.translate(model)


class NumPyro(Pyro):
    def __init__(self):
        import jax

        jax.config.update("jax_enable_x64", True)
        self.library, self.xp = importlib.import_module("numpyro"), jax.numpy
        self.laws, self.translate = self.library.distributions, tm.from_numpyro
        self.array, self.key = np.asarray, jax.random.key(0)

    def draws(self, law, arguments, size):
        return np.asarray(law(**arguments).sample(self.key, (size,)))

    def log_prob(self, law, arguments, value):
        return float(law(**arguments, validate_args=True).log_prob(self.xp.asarray(value)).sum())


LIBRARIES = {"pymc": PyMC, "numpyro": NumPyro, "pyro": Pyro}


def examples(tool, law):
    """Arguments to try, by their names: those required, and then ever more of the optional ones."""
    listed = inspect.signature(tool.builder(law)).parameters.values()
    listed = [one for one in listed if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    if own := BY_LAW.get(law.__name__):
        names = [one.name for one in listed]
        yield {name: value for name, value in own.items() if name in names}
        yield {name: value for name, value in own.items() if name not in ("scale", "num_steps")}
    for table in (BY_NAME, IN_SPACE):
        table = table | dict.fromkeys(("dist", "base_dist", "init_dist", "sd_dist"))
        required = [one.name for one in listed if one.default is one.empty]
        optional = [one.name for one in listed if one.name in table and one.name not in required]
        for count in range(not required, len(optional) + 1):
            if all(name in table for name in required):
                yield {name: table[name] for name in required + optional[:count]}


def is_real(value):
    return not (value is None or isinstance(value, int) or callable(value))


def given(tool, value):
    if value is None:
        return tool.inner()
    return tool.array(value) if is_real(value) else value(tool) if callable(value) else value


def built(tool, law):
    """Its arguments as a function of a parent, and draws at each node; or `None`."""
    for example in examples(tool, law):
        scalable = [
            name for name, value in example.items() if is_real(value) and name not in UNSCALED
        ]
        scalable += [name for name in ("p", "probs") if isinstance(example.get(name), float)]

        def arguments(parent, example=example, scaled=scalable[:1]):
            found = {name: given(tool, value) for name, value in example.items()}
            tanh = math.tanh if isinstance(parent, int | float) else tool.xp.tanh
            return found | {name: (1 + 0.15 * tanh(parent / 2)) * found[name] for name in scaled}

        try:
            draws = [tool.draws(law, arguments(float(node)), DRAWS) for node in NODES]
            if np.isfinite(tool.log_prob(law, arguments(0), draws[len(NODES) // 2][0])):
                return arguments, draws
        except Exception:  # these arguments do not suit it
            continue
    return None


def reference(tool, law, arguments, draws, role):
    """log Z, its error, and the data."""
    middle = draws[len(NODES) // 2]
    if role == "data":
        nodes = np.linspace(-5, 5, 21)
        heights = [tool.log_prob(law, arguments(float(node)), middle[0]) for node in nodes]
        terms = np.nan_to_num(heights, nan=-np.inf) - nodes**2 / 2 - math.log(8 * math.pi) / 2
        # An edge of the support may lie between two nodes.
        edge = 0.0 if np.isfinite(heights).all() and min(heights) > -1e9 else 0.05
        return special.logsumexp(terms), 0.003 + edge, middle[0]
    values = np.exp(
        [[weight(np, x) for x in part] for part in (draws if role == "child" else [middle])]
    )
    shares = WEIGHTS if role == "child" else np.ones(1)
    mean = shares @ values.mean(1)
    return math.log(mean), values.std() / mean / math.sqrt(DRAWS), None


def verdict(tool, law, arguments, draws, role):
    log_z, error, data = reference(tool, law, arguments, draws, role)
    try:
        model = tool.model(law, arguments, role != "prior", data)
        result = tm.evidence(model, tolerance=0.03, seed=0, max_seconds=20, progress=False)
    except Exception as fault:
        by_name = isinstance(fault, ValueError) and "'x'" in str(fault)
        return "refused" if by_name else "crashed", f"{type(fault).__name__}: {fault}"[:160]
    figures = f"{result.log_z - log_z:+.3f} ± {math.hypot(result.std_error, error):.3f}"
    if not result.reliable:
        return "flagged", figures
    is_right = abs(result.log_z - log_z) <= 4 * math.hypot(result.std_error, error)
    return "right" if is_right else "wrong", figures


def sweep(library, names=()):
    """Each distribution's name, role, verdict and details."""
    tool = LIBRARIES[library]()
    for name in names or sorted(set(tool.laws.__all__)):
        law = getattr(tool.laws, name, None)
        if not callable(law) or tool.builder(law) is None or name in ABSTRACT:
            continue
        if (example := built(tool, law)) is None:
            yield name, "any", "no example", ""
            continue
        for role in ROLES:
            yield name, role, *verdict(tool, law, *example, role)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    options, failed = parser.parse_args(), False
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for library in options.libraries:
        counts = collections.Counter()
        for row in sweep(library, options.names):
            print(library, *row, sep=" | ", flush=True)
            counts[row[2]] += 1
        print(library, dict(counts), flush=True)
        failed |= bool(counts["wrong"] or counts["crashed"])
    sys.exit(failed)


if __name__ == "__main__":
    main()

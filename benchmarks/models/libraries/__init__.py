"""The same models in PyMC, NumPyro and Pyro, each as that library's manual would write them."""

import numpy as np
from scipy import stats

from benchmarks.models import data_sets

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
COUNTS, CONCENTRATION = np.array([3, 12, 0, 7]), np.array([0.5, 1.0, 2.0, 1.5])
ETA = 2.0
TRIPLES = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.5 + np.eye(3) / 2, 12)

NAMES = ("schools", "centred_schools", "radiata", "ordered_mixture", "dirichlet", "lkj")


def pines() -> tuple[np.ndarray, np.ndarray]:
    """Strength, and centred density."""
    strength, density = data_sets.columns("radiata", "y", "x").numpy().T
    return strength, density - density.mean()


def velocities() -> np.ndarray:
    return data_sets.columns("galaxy", "velocity").numpy()[:, 0] / 1000


def log_z(name: str) -> float:
    if name == "dirichlet":
        return float(stats.dirichlet_multinomial.logpmf(COUNTS, CONCENTRATION, COUNTS.sum()))
    if name == "lkj":
        return _lkj_by_quadrature()
    return {"radiata": -310.5073, "ordered_mixture": -226.7885}.get(name, -31.3113)


def _lkj_by_quadrature() -> float:
    """Over the three correlations, with the prior normalised on the same grid."""
    axis = np.linspace(-1, 1, 161)
    a, b, c = np.meshgrid(axis, axis, axis, indexing="ij", sparse=True)
    determinant = (1 + 2 * a * b * c - a**2 - b**2 - c**2).clip(1e-12)
    s = TRIPLES.T @ TRIPLES
    diagonal = s[0, 0] * (1 - c**2) + s[1, 1] * (1 - b**2) + s[2, 2] * (1 - a**2)
    rest = s[0, 1] * (b * c - a) + s[0, 2] * (a * c - b) + s[1, 2] * (a * b - c)
    exponent = (diagonal + 2 * rest) / determinant + len(TRIPLES) * np.log(determinant)
    prior = determinant ** (ETA - 1)
    joint = np.where(determinant > 1e-12, prior * np.exp(-exponent.clip(-700) / 2), 0)
    return float(np.log(joint.sum() / prior.sum()) - TRIPLES.size * np.log(2 * np.pi) / 2)

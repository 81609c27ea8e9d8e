"""Likelihoods with no gradient, as functions of one point of the unit cube."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.models.data_sets import columns

HUBBLE_DISTANCE = 4282.7  # in megaparsecs, for 70 km/s/Mpc


class CubeProblem(NamedTuple):
    log_likelihood: Callable[[np.ndarray], float]
    dim: int
    log_z: float


def log_normal(x, mean, scale):
    return -(((x - mean) / scale) ** 2) / 2 - np.log(scale) - math.log(math.tau) / 2


def supernovae() -> CubeProblem:
    """Union2.1 (Suzuki et al. 2012), with curvature and a dark energy that evolves."""
    redshift, modulus, sigma = columns("supernovae", "redshift", "modulus", "sigma").numpy().T
    low, high = np.array([[0, -0.5, -3, -3, -1], [1, 0.5, 0, 2, 1]])
    nodes = np.linspace(0, 1.42, 72)

    @np.errstate(all="ignore")
    def log_likelihood(u):
        matter, curvature, now, drift, offset = low + (high - low) * u
        energy = np.exp(3 * ((1 + now + drift) * np.log1p(nodes) - drift * nodes / (1 + nodes)))
        squared_rate = (matter * (1 + nodes) + curvature) * (1 + nodes) ** 2
        slowness = (squared_rate + (1 - matter - curvature) * energy) ** -0.5
        comoving = (slowness.cumsum() - (slowness + slowness[0]) / 2) * nodes[1]
        transverse = comoving * np.sinc(np.sqrt(-curvature + 0j) * comoving / math.pi).real
        stretch = np.interp(redshift, nodes, np.append(1, transverse[1:] / nodes[1:]))
        distance = HUBBLE_DISTANCE * stretch * redshift * (1 + redshift)
        value = log_normal(modulus, 25 + offset + 5 * np.log10(distance), sigma).sum()
        return value if math.isfinite(value) else -math.inf

    return CubeProblem(log_likelihood, 5, 109.10)


def pelts() -> CubeProblem:
    """Hares and lynxes under Lotka and Volterra's equations, as in Carpenter (2018)."""
    logs = np.log(columns("pelts", "hare", "lynx").numpy())
    means, scales = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    above_zero, step = special.ndtr(means / scales), 0.1

    def log_likelihood(u):
        rates = means - scales * special.ndtri(above_zero * (1 - u[:4]))
        birth, eaten, death, fed = rates.tolist()
        hares, lynxes = (math.log(10) + special.ndtri(u[4:6])).tolist()

        def change(state):  # both log-populations as one complex number
            return complex(birth - eaten * math.exp(state.imag), fed * math.exp(state.real) - death)

        path = [state := complex(hares, lynxes)]
        try:
            for _ in range(10 * (len(logs) - 1)):
                first = change(state)
                second = change(state + step / 2 * first)
                third = change(state + step / 2 * second)
                state += step / 6 * (first + 2 * (second + third) + change(state + step * third))
                path.append(state)
        except OverflowError:
            return -math.inf
        yearly, noise = np.array(path[::10]).view(float).reshape(-1, 2), special.ndtri(u[6:])
        with np.errstate(all="ignore"):
            value = (log_normal(logs, yearly, np.exp(noise - 1)) - logs).sum()
        return value if math.isfinite(value) else -math.inf

    return CubeProblem(log_likelihood, 8, -146.684)


def log_gamma(dim: int = 10) -> CubeProblem:
    """Four modes with skewed tails (Beaujean and Caldwell 2013)."""
    is_skewed = np.arange(dim) <= dim // 2
    is_skewed[1] = False

    def log_likelihood(u):
        z = 30 * (u - np.array([[1 / 3], [2 / 3]]))
        lower, upper = np.where(is_skewed, z - np.exp(z), log_normal(z, 0, 1)) + math.log(30)
        return np.logaddexp(lower[:2], upper[:2]).sum() - math.log(4) + upper[2:].sum()

    return CubeProblem(log_likelihood, dim, 0.0)

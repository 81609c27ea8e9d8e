"""Every continuous family of SciPy and torch as a prior, at ordinary and at extreme parameters.

Each is tried with L = 1, and with a likelihood whose integral comes from quadrature over the
distribution function, which shares nothing with the library's own route through the density.

Usage: python scripts/sweep_priors.py [--part 0/2] [NAME ...]
"""

import argparse
import math
import signal
import time
import warnings
from collections import Counter

import numpy as np
import torch
from scipy import stats
from scipy.stats._distr_params import distcont
from torch import distributions as D

import torchmis as tm

# The arguments that make each of torch's families ordinary, and then extreme.
TORCH = {
    "Beta": [(2, 3), (0.005, 0.005), (3000, 0.01)],
    "Cauchy": [(1, 2), (1e6, 1e-3)],
    "Chi2": [(3,), (0.002,)],
    "ContinuousBernoulli": [(0.3,), (1e-6,)],
    "Exponential": [(2,), (1e-30,)],
    "FisherSnedecor": [(4, 6), (0.01, 0.01)],
    "Gamma": [(2, 3), (0.001, 0.001), (1e6, 1)],
    "GeneralizedPareto": [(0, 1, 0.3), (0, 1, -0.5), (0, 1, 200)],
    "Gumbel": [(1, 2), (1e6, 1e-3)],
    "HalfCauchy": [(2,), (1e30,)],
    "HalfNormal": [(2,), (1e-30,)],
    "InverseGamma": [(3, 2), (0.001, 0.001)],
    "Kumaraswamy": [(2, 3), (0.002, 0.02)],
    "Laplace": [(1, 2), (1e6, 1e-3)],
    "LogNormal": [(0, 1), (0, 500)],
    "Normal": [(1, 2), (1e6, 1e-3)],
    "Pareto": [(1, 3), (1, 0.002)],
    "RelaxedBernoulli": [(0.7, 0.3), (0.005, 0.3)],
    "StudentT": [(4, 1, 2), (0.005, 0, 1)],
    "Uniform": [(-1, 3), (1e6, 1e6 + 1e-3)],
    "VonMises": [(1, 2), (3, 1e-4), (-3.1, 500)],
    "Weibull": [(2, 3), (1, 0.003)],
}


def double(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def arrays():
    """Families of vectors and matrices."""
    (mean,), eye = double([0.0, 1.0]), torch.eye(3, dtype=torch.float64)
    for size in (2.0, 0.01):
        (weight,) = double(size)
        yield f"Dirichlet({size})", D.Dirichlet(weight.repeat(3))
        yield f"LKJCholesky({size})", D.LKJCholesky(3, weight)
        yield f"Wishart({size + 2})", D.Wishart(weight + 2, eye)
        yield f"LogisticNormal({1 / size})", D.LogisticNormal(mean, 1 / weight)
        yield f"RelaxedOneHotCategorical({size})", D.RelaxedOneHotCategorical(weight, logits=eye[0])
        yield f"MultivariateNormal({size})", D.MultivariateNormal(mean, 1 + weight**3 * eye[1:, 1:])
        low_rank = D.LowRankMultivariateNormal(mean, eye[:2, :1] + 1, weight.repeat(2) ** 3)
        yield f"LowRankMultivariateNormal({size})", low_rank
        mixture = D.MixtureSameFamily(D.Categorical(mean + 1), D.Normal(mean, weight))
        yield f"MixtureSameFamily({size})", mixture


def cases():
    """Names, priors, and their distribution functions where SciPy has them."""
    for family, shapes in distcont:
        for factor in (1, 0.01, 100) if shapes else (1,):
            law = getattr(stats, family)(*(np.asarray(shapes) * factor))
            if not np.isnan(law.support()[0]):
                yield f"scipy {family}{tuple(map(float, law.args))}", law, law.cdf
    for family, options in TORCH.items():
        for arguments in options:
            yield f"torch {family}{arguments}", getattr(D, family)(*double(*arguments)), None
    for name, law in arrays():
        yield f"torch {name}", law, None


def first(x):
    """One entry that varies."""
    return x.reshape(len(x), -1)[:, -1] if x.ndim < 3 else x[:, 1, 0]


def stepped(prior, cdf):
    """A likelihood that rises smoothly through the prior's bulk, and its log Z with its error."""
    torch.manual_seed(0)
    draws = torch.from_numpy(prior.ppf([0.3, 0.5, 0.7])) if cdf else first(prior.sample((400_000,)))
    low, centre, high = (
        float(draws.nan_to_num().quantile(q, interpolation="nearest"))
        for q in ((0, 0.5, 1) if cdf else (0.3, 0.5, 0.7))
    )
    if not 1e-6 * abs(centre) + 1e-100 < high - low < 1e100:
        centre, low, high = 0.5, 0, 1
    width = high - low

    def likelihood(x):
        return (0.1 + ((first(x) - centre) / width).sigmoid()).log()

    if not cdf:  # a plain mean over the family's own draws
        values = likelihood(draws[~draws.isnan()]).exp()
        return likelihood, float(values.mean().log()), 0.002
    # E sigmoid((X - c) / w) = P(X > c + w·T) for a logistic T.
    points = centre + width * stats.logistic.ppf((np.arange(500) + 0.5) / 500)
    return likelihood, math.log(1.1 - np.clip(cdf(points), 0, 1).mean()), 0.001


def verdict(prior, cdf):
    """Right, refused by name, flagged, or what went wrong."""
    with warnings.catch_warnings(action="ignore"):
        try:
            flat = tm.evidence(lambda p: 0 * first(p["a"]).sign(), {"a": prior}, 0.02, 100_000, 0)
            likelihood, log_z, slack = stepped(prior, cdf)
            other = tm.evidence(lambda p: likelihood(p["a"]), {"a": prior}, 0.02, 100_000, 1)
        except (ValueError, TypeError) as error:
            return "refused" if "prior['a']" in str(error) else f"UNCLEAR: {error}"
    for result, truth in ((flat, 0), (other, log_z)):
        if result.reliable and not abs(result.log_z - truth) <= 4 * result.std_error + slack:
            return f"WRONG: {result.log_z:.3f} ± {result.std_error:.3f}, not {truth:.3f}"
    return "right" if flat.reliable and other.reliable else "flagged"


def out_of_time(*_):
    raise KeyboardInterrupt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the names of the cases to run")
    parser.add_argument("--part", default="0/1", help="which share of the cases")
    parser.add_argument("--limit", type=int, default=20, help="seconds allowed to each")
    options, counts = parser.parse_args(), Counter()
    part, parts = map(int, options.part.split("/"))
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, out_of_time)
    for name, *case in list(cases())[part::parts]:
        if options.names and not any(word in name for word in options.names):
            continue
        start, _ = time.perf_counter(), signal.alarm(options.limit)
        try:
            found = verdict(*case)
        except KeyboardInterrupt:
            if time.perf_counter() - start < options.limit:
                raise
            found = "too slow"
        except Exception as error:
            found = f"CRASHED: {error!r}"
        signal.alarm(0)
        counts[found.partition(":")[0]] += 1
        if found != "right":
            print(f"{name}: {found}", flush=True)
    print(dict(counts))
    raise SystemExit(any(found.isupper() for found in counts))


if __name__ == "__main__":
    main()

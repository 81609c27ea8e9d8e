"""Models with more components than their data, and references that share no code with the library.

Each returns (log_likelihood, prior, log_z). A planet or a line is linear in its amplitudes, which
integrate out. What is left of it is one point of a grid, an atom.
"""

import math

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Dirichlet, InverseGamma, Normal, Uniform, Weibull

import torchmis as tm

PAIRS = 8000  # from the posterior of two atoms, to each of which every third is added


def filled(count, *values):
    return [torch.full((count,), value, dtype=torch.float64) for value in values]


def middles(low, high, count):
    return low + (high - low) * (torch.arange(count, dtype=torch.float64) + 0.5) / count


class Atoms:
    """Unit noise, an offset, and atoms `columns[G, m, n]` with standard normal amplitudes."""

    def __init__(self, seen, offset_scale, columns, log_prior):
        covariance = torch.eye(len(seen), dtype=seen.dtype) + offset_scale**2
        root = torch.linalg.cholesky(covariance)
        self.seen, self.columns = root.inverse() @ seen, columns @ root.inverse().mT
        self.base = Normal(0, 1).log_prob(self.seen).sum() - root.diag().log().sum()
        self.log_prior = log_prior.log_softmax(0)
        self.squares, self.scores = self.columns @ self.columns.mT, self.columns @ self.seen

    def with_one_more(self, held):
        """`[B, G]`: the log-likelihood of the atoms `held[B, k]` and each other, less `base`."""
        own = self.columns[held].flatten(1, 2)
        root = torch.linalg.cholesky(own @ own.mT + torch.eye(own.shape[1]))
        own = torch.linalg.solve_triangular(root, own, upper=False)
        scores = own @ self.seen
        before = scores.square().sum(1) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        overlaps = [own @ column.mT for column in self.columns.unbind(1)]  # m of [B, km, G]
        rest = [
            self.scores[:, i] - (one * scores[..., None]).sum(1) for i, one in enumerate(overlaps)
        ]

        def precision(i, j):
            return (i == j) + self.squares[:, i, j] - (overlaps[i] * overlaps[j]).sum(1)

        first = precision(0, 0)
        gain = rest[0].square() / first - first.log()
        if len(rest) == 2:
            slope = precision(0, 1) / first
            second = precision(1, 1) - slope.square() * first
            gain += (rest[1] - slope * rest[0]).square() / second - second.log()
        return before[:, None] + gain / 2

    def log_z(self, count):
        """A sum over all pairs. Triples extend drawn pairs, under the balance heuristic."""
        every, log_prior = torch.arange(len(self.columns))[:, None], self.log_prior
        rows = [(self.with_one_more(part) + log_prior).logsumexp(1) for part in every.split(64)]
        rows = torch.cat(rows) + log_prior
        if count == 2:
            return float(self.base + rows.logsumexp(0))
        random, ratios = torch.Generator().manual_seed(0), []
        for first in rows.softmax(0).multinomial(PAIRS, True, generator=random)[:, None].split(50):
            with_first = self.with_one_more(first)
            second = (with_first + log_prior).softmax(1).multinomial(1, generator=random)
            pairs = with_first.logaddexp(self.with_one_more(second))
            pairs = pairs.logaddexp(with_first.gather(1, second))
            triples = self.with_one_more(torch.cat([first, second], 1))
            ratios.append((triples - pairs + log_prior).logsumexp(1))
        log_ratio = torch.cat(ratios).logsumexp(0) + math.log(3 / PAIRS)
        return float(self.base + rows.logsumexp(0) + log_ratio)


def planets(count, amplitudes, seed, polar=True, nights=45, span=200.0):
    """Circular orbits in unit noise. A Rayleigh amplitude and a phase are two normal ones."""
    random, scale, shortest, longest = np.random.default_rng([1, seed]), 3.0, 2.0, 200.0
    days = torch.tensor(span * (random.random(nights) - 0.5))
    seen = 1 + torch.tensor(random.normal(size=nights))
    for amplitude in amplitudes:
        period = math.exp(random.uniform(math.log(3), math.log(100)))
        seen += amplitude * torch.sin(math.tau * (days / period + random.random()))
    prior = {
        "offset": Normal(*torch.tensor([0.0, 5.0], dtype=torch.float64)),
        "log_period": Uniform(*filled(count, math.log(shortest), math.log(longest))),
    }
    if polar:
        prior["amplitude"] = Weibull(*filled(count, scale * math.sqrt(2), 2.0))
        prior["phase"] = Uniform(*filled(count, 0.0, math.tau))
    else:
        prior |= {name: Normal(*filled(count, 0.0, scale)) for name in ("sine", "cosine")}

    def log_likelihood(p):
        angle = math.tau * days / p["log_period"].exp()[..., None]
        if polar:
            waves = p["amplitude"][..., None] * (angle + p["phase"][..., None]).sin()
        else:
            waves = p["sine"][..., None] * angle.sin() + p["cosine"][..., None] * angle.cos()
        residual = seen - p["offset"][:, None] - waves.sum(1)
        return -(residual.square() + math.log(math.tau)).sum(1) / 2

    def log_z():
        # A step of one deviation of the strongest planet's frequency.
        width = 1 / (math.tau * float(days.std()) * max(amplitudes) * math.sqrt(nights / 2))
        frequency = middles(1 / longest, 1 / shortest, math.ceil(1 / shortest / width))
        angle = math.tau * frequency[:, None] * days
        columns = scale * torch.stack([angle.sin(), angle.cos()], 1)
        return Atoms(seen, 5.0, columns, -frequency.log()).log_z(count)

    return log_likelihood, prior, log_z


def lines(count, heights, seed, gradients=True):
    """Gaussian lines in unit noise. Without gradients the parameters are one plain vector."""
    random, channel = np.random.default_rng([2, seed]), torch.arange(100.0).double()

    def shape(place, log_width):
        return (-(((channel - place[..., None]) / log_width[..., None].exp()) ** 2) / 2).exp()

    seen = 1 + torch.tensor(random.normal(size=100))
    for height in heights:
        seen += height * shape(*torch.tensor([random.uniform(10, 90), random.uniform(0.4, 1.2)]))

    def log_likelihood(p):
        signal = (p["height"][..., None] * shape(p["place"], p["log_width"])).sum(1)
        return -((seen - p["offset"][:, None] - signal).square() + math.log(math.tau)).sum(1) / 2

    def of_vector(x):
        parts = torch.tensor(x[:, 1:]).view(len(x), count, 3).unbind(2)
        named = dict(zip(("height", "place", "log_width"), parts, strict=True))
        return log_likelihood(named | {"offset": torch.tensor(x[:, 0])}).numpy()

    def from_cube(u):
        x = u * np.array([1.0] + [1.0, 100.0, 1.6] * count)
        x[:, 0], x[:, 1::3] = 5 * special.ndtri(u[:, 0]), 5 * special.ndtri(u[:, 1::3])
        return x

    def log_z():
        grid = torch.cartesian_prod(middles(0, 100, 500), middles(0, 1.6, 16))
        return Atoms(seen, 5.0, 5 * shape(*grid.mT)[:, None], 0 * grid[:, 0]).log_z(count)

    if not gradients:
        prior = tm.UnitCube(from_cube, 1 + 3 * count, vectorized=True)
        return tm.BlackBox(of_vector, vectorized=True), prior, log_z
    prior = {
        "offset": Normal(*torch.tensor([0.0, 5.0], dtype=torch.float64)),
        "height": Normal(*filled(count, 0.0, 5.0)),
        "place": Uniform(*filled(count, 0.0, 100.0)),
        "log_width": Uniform(*filled(count, 0.0, 1.6)),
    }
    return log_likelihood, prior, log_z


def normals(count, centres, seed, size=80, particles=100_000):
    """A mixture of normals with conjugate priors. A mean is its score times its deviation."""
    random, shape, rate, looseness = np.random.default_rng([3, seed]), 3.0, 2.0, 4.0
    seen = random.choice(centres, size) + random.normal(size=size)
    prior = {
        "share": Dirichlet(*filled(count, 1.0)),
        "score": Normal(*filled(count, 0.0, looseness)),
        "variance": InverseGamma(*filled(count, shape, rate)),
    }

    def log_likelihood(p):
        deviation = p["variance"].sqrt()[..., None]
        parts = Normal(p["score"][..., None] * deviation, deviation, validate_args=False)
        terms = parts.log_prob(torch.tensor(seen)) + p["share"].log()[..., None]
        return terms.logsumexp(1).sum(1)

    def log_z():
        """A particle filter over the labels of the data, with every parameter integrated out."""
        members, sums, squares = np.zeros((3, particles, count))
        total, rows = 0.0, np.arange(particles)
        for index, value in enumerate(seen):
            weight, freedom = members + looseness**-2, 2 * shape + members
            spread = (2 * rate + squares - sums**2 / weight) / freedom * (1 + 1 / weight)
            terms = stats.t.pdf(value, freedom, sums / weight, np.sqrt(spread)) * (members + 1)
            ends = terms.cumsum()
            total += math.log(ends[-1] / particles / (index + count))
            places = (rows + random.random(particles)) / particles * ends[-1]
            parents, labels = np.divmod(ends.searchsorted(places), count)
            members, sums, squares = members[parents], sums[parents], squares[parents]
            for tally, power in ((members, 0), (sums, 1), (squares, 2)):
                tally[rows, labels] += value**power
        return total

    return log_likelihood, prior, log_z

"""The pilot for many dimensions and hard shapes: tempered SMC with Markov moves."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import HMC, Move, RandomWalk
from torchmis.annealing.path import Particles, Path
from torchmis.bayes.ellipses import Ellipses
from torchmis.bayes.fitting import fit_draws, moments
from torchmis.bayes.pilot import MAX_DIM
from torchmis.bayes.posterior import Posterior, floor_below
from torchmis.bayes.survey import Survey
from torchmis.bayes.tempering import next_temperature
from torchmis.estimators.importance import ImportanceSampling
from torchmis.ops.counting import systematic_indices
from torchmis.proposals.draws import Draws, Pool
from torchmis.proposals.gaussian import GaussianComponents

_KEPT_ESS = 0.5
_EXPECTED_STAGES = 40
_FINAL_SWEEPS = 8


def default_move(dim: int, differentiable: bool, covariance: Tensor | None = None) -> Move:
    """A move whose steps together carry a particle about one standard deviation."""
    if differentiable:
        return HMC(1, math.ceil(1.3 * dim**0.25), covariance=covariance)
    return RandomWalk(max(5, dim), covariance=covariance)


class MarkovPilot:
    """Advances a survey to β = 1, and fits a pool to the particles there."""

    def __init__(self, posterior: Posterior, max_calls: int) -> None:
        self.posterior, self.max_calls, self.dim = posterior, max_calls, posterior.space.dim

    def __call__(self, survey: Survey) -> None:
        posterior = self.posterior
        posterior.floor = survey.floor
        if survey.particles is None:
            size = 4000 if self.dim <= MAX_DIM else 512
            survey.particles = posterior.space.sample(max(16, min(size, self.max_calls // 200)))
        u = survey.particles
        log_prior, log_likelihood = posterior.parts(u)
        alive = log_likelihood.isfinite()
        if alive.any():
            u, log_prior, log_likelihood = u[alive], log_prior[alive], log_likelihood[alive]
            before, flat = survey.beta, torch.zeros_like(log_prior)
            survey.beta = next_temperature(before, flat, log_likelihood, _KEPT_ESS * len(u))
            survey.floor = posterior.floor = floor_below(log_prior)
            survey.fit = survey.fit or moments(survey.particles)
            survivors = systematic_indices((survey.beta - before) * log_likelihood, len(alive))
            self._move(survey, u[survivors])
        survey.usage = survey.usage.plus(posterior.likelihood.take_usage())
        spent = survey.usage.calls + 20 * len(alive) > self.max_calls
        survey.out_of_calls = survey.beta < 1 and (spent or not alive.any())
        survey.done = survey.beta == 1 or survey.out_of_calls

    def _move(self, survey: Survey, u: Tensor) -> None:
        assert survey.fit is not None
        move = default_move(self.dim, self.posterior.differentiable(u))
        factor, exponent = move.ideal_step
        survey.step_size = survey.step_size or 0.7 * factor / self.dim**exponent
        sweeps = _FINAL_SWEEPS if survey.beta == 1 else 2
        left = min(self.max_calls - survey.usage.calls, self.max_calls * sweeps / _EXPECTED_STAGES)
        steps = min(sweeps * move.steps, int(left / len(u) - 3) // move.calls)

        density, particles = self._tempered(u, survey.beta, move.needs_gradient)
        visited = []
        for step in range(1, steps + 1):
            metric = Metric(survey.step_size, constraints.real, survey.fit.factors[0])
            particles, acceptance, _ = move(density, particles, metric, 1)
            survey.step_size *= math.exp(float(acceptance.mean()) - move.ideal_acceptance)
            if step % move.steps == 0 or step == steps:
                visited.append(particles)
        visited = visited[len(visited) // 4 :] or [particles]
        survey.particles, points = particles.x[0], torch.cat([state.x[0] for state in visited])
        if survey.beta == 1 and self.dim <= MAX_DIM:
            survey.fit = fit_draws(points)
        elif move.needs_gradient:
            scores = torch.cat([density.force(state)[0] for state in visited])
            survey.fit = _match_scores(survey.fit, points, scores)
        else:
            survey.fit = _blend(survey.fit, points)

    def _tempered(self, u: Tensor, beta: float, slopes: bool) -> tuple[ParticleDensity, Particles]:
        """prior × likelihood^β, as the end of a path that starts from any Gaussian."""

        def target(x: Tensor) -> Tensor:
            log_prior, log_likelihood = self.posterior.parts(x[0])
            return (log_prior + beta * log_likelihood)[None]

        start = GaussianComponents(u.mean(0)[None], 10 * u.std(0) + 1)
        labels = torch.zeros_like(u[None, :, 0], dtype=torch.long)
        draws = Draws.of(Pool(start, torch.zeros_like), labels, u[None])
        path = Path(target, draws, ImportanceSampling().bind(draws), "geometric", slopes)
        return ParticleDensity(path, u.new_ones(())), path.start(u.new_ones(()))


def _blend(before: Ellipses, points: Tensor) -> Ellipses:
    """The points' covariance, steadied by the shape of the one before."""
    size, dim = points.shape
    found, old = points.mT.cov().reshape(dim, dim), before.covariances()[0]
    ratio = (found.diagonal() / old.diagonal()).sqrt().clamp(min=0.1)
    return Ellipses.single(
        points.mean(0), found.lerp(old * ratio.outer(ratio), dim / (dim + size / 8))
    )


def _match_scores(before: Ellipses, points: Tensor, scores: Tensor) -> Ellipses:
    """The Σ with Σ·Cov(scores)·Σ = Cov(points), which has no sampling error on a Gaussian."""
    (size, dim), factor = points.shape, before.factors[0]
    z = torch.linalg.solve_triangular(factor, points.mT, upper=False)
    # Directions that the points do not span keep the scale they had.
    ridge = 0.2 * dim / size * torch.eye(dim, dtype=z.dtype, device=z.device)
    curvature = torch.linalg.cholesky((scores @ factor).mT.cov() + ridge)
    values, vectors = torch.linalg.eigh(curvature.mT @ (z.cov() + ridge) @ curvature)
    roots = vectors * values.clamp(min=1e-30) ** 0.25
    half = factor @ torch.linalg.solve_triangular(curvature.mT, roots, upper=True)
    covariance = half @ half.mT
    return Ellipses.single(points.mean(0) + covariance @ scores.mean(0), covariance)

"""The user's function as a density on the unconstrained coordinates."""

import math

import torch
from torch import Tensor

from torchmis.bayes.space import Space
from torchmis.ops.gradients import has_gradient
from torchmis.ops.shapes import rows_of
from torchmis.ops.watch import watching
from torchmis.results.tally import Usage
from torchmis.running.function import UserFunction
from torchmis.running.processes import Processes


class Posterior:
    """log prior + log-likelihood, never asking for the likelihood at absurd points.

    Attributes:
        floor: the log prior density below which the posterior is taken as zero. The pool's tails
            reach values that no user expects, and at which likelihoods overflow.
    """

    def __init__(self, space: Space, likelihood: UserFunction) -> None:
        self.space, self.likelihood, self.floor = space, likelihood, -math.inf

    def __call__(self, u: Tensor) -> Tensor:
        """`u[R, N, dim] -> [R, N]`."""
        log_prior, log_likelihood = self.parts(u.flatten(0, 1))
        return (log_prior + log_likelihood).view(u.shape[:2])

    def parts(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior and the log-likelihood at `u[B, dim]`."""
        values, log_prior = self.space.decode(u)
        wanted = (log_prior > self.floor).nonzero()[:, 0]
        if len(wanted) == len(u):
            return log_prior, self.likelihood(values)
        log_likelihood = torch.full_like(log_prior, -math.inf)
        if len(wanted):
            found = self.likelihood(rows_of(values, wanted))
            log_likelihood = log_likelihood.index_put((wanted,), found)
        return log_prior, log_likelihood

    def shared_parts(self, u: Tensor, processes: Processes) -> tuple[Tensor, Tensor, Usage]:
        """`parts`, with every process evaluating some of the points."""

        def evaluate() -> tuple[Tensor, Usage]:
            with watching():
                parts = self.parts(u.tensor_split(processes.size)[processes.rank])
            return torch.stack(parts).cpu(), self.likelihood.take_usage()

        shares, usage = processes.each(evaluate), Usage()
        for _, used in shares:
            usage = usage.plus(used)
        log_prior, log_likelihood = torch.cat([parts for parts, _ in shares], 1).to(u.device)
        return log_prior, log_likelihood, usage

    def differentiable(self, u: Tensor) -> bool:
        """Whether the likelihood has a gradient at `u[B, dim]`, where it is known to be finite."""
        return has_gradient(lambda points: self.parts(points)[1], u[:4])


def floor_below(log_prior: Tensor) -> float:
    """A floor far beneath the prior densities of typical points."""
    lowest, highest = (float(value) for value in log_prior.aminmax())
    return lowest - 4 * (highest - lowest) - 30

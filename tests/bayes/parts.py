"""What the tests of single steps share: a model inside a run, and small problems."""

import contextlib
import math

import torch
from torch import distributions as D

from tests.support import double
from torchmis.model.journal import Journal
from torchmis.model.model import Model
from torchmis.priors.read import read_prior
from torchmis.problems.bayesian import Problem
from torchmis.running.account import Account
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget
from torchmis.running.run import start_run
from torchmis.search.prior_draws import begin, with_traits

CENTRES, SHARES = double([[-2, 1], [2, -1]]), double([0.7, 0.3])


def standard(dim):
    return D.Normal(torch.zeros(dim).double(), 1)


def as_likelihood(log_posterior, prior):
    """The likelihood under which `log_posterior` is the posterior, and Z is its integral."""
    return lambda x: log_posterior(x) - prior.log_prob(x).sum(1)


def two_modes(scale=0.15):
    """Under a standard normal prior, so that the coordinates are the parameters."""
    bumps = D.MixtureSameFamily(D.Categorical(SHARES), D.Independent(D.Normal(CENTRES, scale), 1))
    return Problem(as_likelihood(bumps.log_prob, standard(2)), standard(2), 0.0)


def wells(dim):
    """2^dim modes."""
    bump = D.Normal(double(1), 0.1)
    log_z = dim * (math.log(2) + float(D.Normal(double(0), 1.01**0.5).log_prob(double(1))))
    return Problem(lambda x: bump.log_prob(x.abs()).sum(1), standard(dim), log_z)


@contextlib.contextmanager
def begun(problem, max_calls=10**7):
    """The model and its first exploration, for as long as the run lasts."""
    space = read_prior(problem[1])
    function, budget = UserFunction("log_likelihood", problem[0]), Budget.of(None, space.device)
    with start_run(function, Account(max_calls), budget, 0, None, False, False) as run:
        model = Model.of(space, Journal(run))
        traits, exploration = begin(model)
        yield with_traits(model, traits), exploration

"""What the rounds at the posterior do with an emulator: look down the tails, and screen draws."""

from collections.abc import Sequence

import torch

from torchmis.adaptive.candidates import tail_kernels
from torchmis.adaptive.emulator import Emulator, fit_emulator
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.screen import TRUSTS, Screen
from torchmis.adaptive.shares import Entry, with_families
from torchmis.adaptive.trial import Trial, enough_points
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample

_FREE_ROUNDS, _FREE_DRAWS = 5, 4096
_HOPE = 0.6  # a power of the guessed likelihood, which falls too fast beyond the points it has seen
_SCOUT_SHARES = 0.5, 0.2  # a chance and a reserve. They cost little, since the screen thins them.


def emulated(
    pool: FittedPool, entries: Sequence[Entry], history: History, trust: float
) -> FittedPool:
    """The pool of these `entries`, widened and screened, if there are points to learn from."""
    model, proposal = pool.model, pool.proposal
    if history.paid is None or len(history.points.x) <= enough_points(model):
        return pool
    sample = history.sample(ess=enough_points(model))
    paid = history.paid._replace(x=proposal.fold(history.paid.x))
    emulator = fit_emulator(paid, sample._replace(x=proposal.fold(sample.x)), model.periods)
    if proposal.mixture is not None:
        scouts = Entry(_scouts(pool, proposal.mixture, emulator), *_SCOUT_SHARES)
        pool = FittedPool(model, with_families(model, proposal, [*entries, scouts]))
    return pool.screened(Screen(emulator, trust))


def with_best_screen(pool: FittedPool, trial: Trial) -> Proposal:
    """By the trial's points, which its emulator has not seen. It may be best to have none."""
    screen = pool.proposal.screen
    assert screen is not None
    pools = [pool.screened(screen._replace(trust=trust)) for trust in TRUSTS]
    unscreened = FittedPool(pool.model, pool.proposal._replace(screen=None))
    return min([unscreened, *pools], key=trial.variance).proposal


def _scouts(pool: FittedPool, mixture: Gaussians, emulator: Emulator) -> Gaussians:
    """Tail kernels from rounds that cost no call, each on the heaviest guessed weights so far."""
    model, proposal, kernels = pool.model, pool.proposal, mixture.heaviest(0)
    for _ in range(_FREE_ROUNDS):
        if kernels.size:
            shares = torch.cat([kernels.log_mass.exp(), proposal.shares]) / 2
            wider = proposal._replace(families=(kernels, *proposal.families), shares=shares)
            pool = FittedPool(model, wider)
        x = proposal.fold(pool.draw_sets(1, model.sample_size(_FREE_DRAWS, model.dim))[0][0])
        log_prior, guess = model.log_prior(x), emulator(x)
        log_weights = log_prior + _HOPE * guess - pool.log_density(x, log_prior)
        kernels = kernels.plus(tail_kernels(mixture, Sample.of(x, guess, log_weights)))
        kernels = kernels._replace(log_mass=torch.zeros_like(kernels.log_mass).log_softmax(0))
    return kernels

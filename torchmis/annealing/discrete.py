"""The move for discrete points: redraw some of the sites at once, then accept or reject."""

from functools import partial

import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.graph import Graph, read_graph
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move, Proposed, Proposer
from torchmis.annealing.path import Particles
from torchmis.estimators.base import Task
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.mixture import Mixture
from torchmis.proposals.sites import Sites

_RESTLESS = 0.8  # 0 is Gibbs's rule. Metropolis's, 1, would cycle where it is hot.
_LARGEST_GAIN = 12.0  # so that float32 resolves every chance
_BLIND_EVERY = 8  # steps, in case the gradient hides a way on
_TIMID_STEPS, _TIMID_SHARE = 1 / 3, 1 / 8
_PROBED_DRAWS = 16


class DiscreteGibbs(Move):
    """For Bernoulli, categorical and one-hot points, and the default move for them.

    The target's gradient gives each site's odds. If few sites meet, those that do not are redrawn
    together, and a sweep of a square lattice takes two steps. Otherwise a tuned share of them is.
    Where there is no gradient, or it misleads, sites are flipped blindly. Every step is accepted or
    rejected, so the move is exact for any target.

    Args:
        steps: how many at each temperature. Each takes one call.
    """

    def __init__(self, steps: int = 10) -> None:
        super().__init__(steps)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def for_task(self, task: Task, may_probe: bool = True) -> Move:
        draws = task.proposal.draw(1, _PROBED_DRAWS)
        sites, x = draws.components.sites, draws.x[0]
        sites = _guessed(task, x) if sites is None else sites
        graph = read_graph(task.target, sites, x) if may_probe else None
        if graph is None:
            return Flips(self.steps, sites, x.device)
        return Redraws(self.steps, sites, graph)


class Flips(Move):
    """The next site takes another value, as does any other with the chance `metric.scale`."""

    ideal_acceptance, ideal_step = 0.4, (0.25, 1.0)
    largest_share = 0.25

    def __init__(self, steps: int, sites: Sites, device: torch.device) -> None:
        super().__init__(steps)
        self.sites, self.device = sites, device

    def proposer(self, turn: int) -> Proposer:
        return partial(self.flip, torch.full((1,), turn, device=self.device), True)

    def flip(
        self,
        turn: Tensor,
        others: bool,
        density: ParticleDensity,
        particles: Particles,
        metric: Metric,
    ) -> Proposed:
        """The proposal is symmetric."""
        share = _share(metric, particles) if others else 0.0
        lots = torch.rand_like(self.sites.values(particles.x, 2), dtype=torch.float32)
        # Sites in turn mix faster than sites at random. Of particles that move as one, one flips.
        site = turn % lots.shape[2]
        is_due = torch.arange(lots.shape[2], device=lots.device) == site
        if density.moves_as_one:
            own = lots.index_select(2, site)
            is_due = is_due & (own == own.amin(1, True))
        shifts = (lots < share) | is_due
        if self.sites.size > 2:
            shifts = shifts * torch.randint_like(lots, 1, self.sites.size, dtype=torch.long)
        return density.visit(particles, self.sites.shifted(particles.x, shifts)), None


class Redraws(Flips):
    """Each site of the next colour is redrawn from its odds, with the chance `metric.scale`."""

    needs_gradient = True
    ideal_acceptance, ideal_step = 0.65, (2.0, 1.0)
    largest_share = 2.0  # above 1, so that a varied share still takes the whole colour

    def __init__(self, steps: int, sites: Sites, graph: Graph) -> None:
        super().__init__(steps, sites, graph.colours.device)
        self.graph = graph

    def proposer(self, turn: int) -> Proposer:
        colours = self.graph.colours
        blind_turns, rest = divmod(turn, _BLIND_EVERY * len(colours) + 1)
        if not (self.graph.is_exact or rest):
            return partial(self.flip, torch.full((1,), blind_turns, device=self.device), False)
        return partial(self.redraw, colours[turn % len(colours)].clone())

    def redraw(
        self, colour: Tensor, density: ParticleDensity, particles: Particles, metric: Metric
    ) -> Proposed:
        """The sites of this `colour[S]`."""
        chances, colours = self._chances(density, particles), self.graph.colours
        share = _share(metric, particles, is_varied=len(colours) == 1 or not self.graph.is_exact)
        chosen = (torch.rand_like(chances[0]) < share) & colour
        lots = torch.rand_like(chances[0]).where(chosen, 2)
        if self.sites.size == 2:
            shifts = back = lots < chances[0]
        else:
            back = (lots < chances.cumsum(0)).sum(0)
            shifts = -back % self.sites.size
        proposed = density.visit(particles, self.sites.shifted(particles.x, shifts))
        forwards = density.total(_log_chance(chances, shifts) * chosen)
        backwards = density.total(_log_chance(self._chances(density, proposed), back) * chosen)
        return proposed, backwards - forwards, forwards

    def _chances(self, density: ParticleDensity, particles: Particles) -> Tensor:
        """`[q - 1, R, N, S]`, of each shift. They are in detailed balance with the odds."""
        gains = self.sites.gains(particles.x, density.gradient(particles), 2).float()
        gains = gains + (density.beta * self.graph.bonus).float()
        odds = gains.clamp(-_LARGEST_GAIN, _LARGEST_GAIN).exp()
        total = odds if len(odds) == 1 else odds.sum(0)
        return odds / (total + 1).sub(odds.clamp(max=1), alpha=_RESTLESS)


def _log_chance(chances: Tensor, shifts: Tensor) -> Tensor:
    if len(chances) == 1:
        return chances[0].where(shifts, 1 - chances[0]).clamp(min=1e-30).log()
    table = torch.cat([1 - chances.sum(0, keepdim=True), chances])
    return table.gather(0, shifts[None])[0].clamp(min=1e-30).log()


def _share(metric: Metric, particles: Particles, is_varied: bool = True) -> Tensor:
    """`[R, N, 1]`. A share that suits most points would leave the most ordered ones stuck."""
    lots, scale = torch.rand_like(particles.log_own, dtype=torch.float32)[..., None], metric.scale
    scale = flatten_from(scale, 2) if isinstance(scale, Tensor) and scale.ndim else scale
    return scale * torch.where(lots < _TIMID_STEPS * is_varied, _TIMID_SHARE, 1.0)


def _guessed(task: Task, x: Tensor) -> Sites:
    """A `JointProposal` does not say what its points are."""
    bits = Sites("bits", 2)
    if isinstance(task.proposal, Mixture) or not bits.holds(x, 0):
        raise ValueError(
            "move=DiscreteGibbs needs Bernoulli, Categorical or OneHotCategorical components, all "
            "of one kind, or a JointProposal of bits. Use move=RandomWalk()"
        )
    return bits

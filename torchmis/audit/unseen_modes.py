"""Might a mode never have been found? Those that were found only once say how likely that is."""

import torch

from torchmis.adaptive.integrate import Estimate
from torchmis.adaptive.laplace import weighty
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.search.basins import with_shared_hits
from torchmis.search.exploration import TEMPERING, Exploration
from torchmis.search.local_modes import reach
from torchmis.search.multistart import MULTISTART
from torchmis.search.ravines import RAVINES
from torchmis.search.scans import SCANS

_AFFORDABLE = 0.7  # tolerances, beside the allowance for tails


def check_unseen_modes(
    model: Model, exploration: Exploration, estimate: Estimate
) -> Finding | None:
    """By Good and Turing, modes never hit hold about as much as those that were hit once."""
    inner, sample, proposal = estimate.pool.model, estimate.sample, estimate.pool.proposal
    if exploration.modes_mislead or not (exploration.modes.hits == 1).any():
        return None
    modes = weighty(inner, exploration.modes.converted(model, inner))
    index, distances = modes.nearest(inner, sample.x)
    weights = sample.log_weights.exp() * (distances < reach(model.dim))
    shares = torch.zeros_like(modes.log_p).index_add(0, index, weights)
    hits = modes.hits.clone()
    for pilot in exploration.pilots:
        x = proposal.fold(model.space.convert(pilot.sample.x, inner.space))
        index, distances = modes.nearest(inner, x)
        hits[index[distances < reach(model.dim)]] += 1
    if shares[hits == 1].sum() > 2 * estimate.material_share(model):
        hits = with_shared_hits(inner, modes._replace(hits=hits), shares).hits
    lucky = float(shares[hits == 1].sum())
    searches = (MULTISTART.name, SCANS.name, RAVINES.name)
    if lucky <= 2 * estimate.material_share(model):
        # Searching again pays if the allowance is too wide, and the modes can be listed.
        wanted = searches * (lucky > _AFFORDABLE * model.tolerance and not exploration.modes.abound)
        text = "A light mode may have been missed."
        return Finding(text, failed=False, allowance=lucky, searches=wanted) if lucky else None
    text = (
        f"Modes that were found only once hold {lucky:.0%} of the mass, so as much may lie in "
        "modes that were never found. Raise effort, or narrow the prior."
    )
    return Finding(text, searches=searches if exploration.is_tempered else (*searches, TEMPERING))

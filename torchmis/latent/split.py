"""Choosing the shared coordinates, and layouts for the rest, from gradients at a few points."""

import torch
from torch import Tensor

from torchmis.latent.joint import Frame, Joint
from torchmis.latent.layout import Layout
from torchmis.latent.links import find_links
from torchmis.model.model import Model
from torchmis.ops.shapes import indices_of

_FEW_HUBS, _MOST_SHARED = 8, 32  # that are all taken as shared, and that the rounds can fit
_LATENT_EACH = 4  # for each shared coordinate, at least
_MOST_COLOURS = 200  # each costs a gradient for every Hessian
_SMALL = 200  # dimensions, in which the searches cope without any shared coordinates
_DENSE_CORNER, _MOST_DENSE = 256, 4000  # latent values
_ROTATED_COLOURS = 4  # for eigenvectors that have begun to mix
_PROBES, _STEP = 12, 0.05  # pairs of points for third derivatives, and their step in deviations
_FINE_STEP = 0.005  # for second derivatives, in deviations of the prior
# A shared coordinate changes the log-determinant by this much over its prior, and stands out.
_SWAY, _STANDS_OUT = 3.0, 8.0


def layouts_at(model: Model, frame: Frame, x: Tensor, shared: Tensor | None = None) -> list[Layout]:
    """Cheapest first, from links at `x[2, d]`, or from eigenvectors at the second.

    `frame` gives the prior's scales.
    """
    links, every = find_links(model, x), torch.arange(model.dim, device=x.device)
    sparse = None if links is None or links.hubs.all() else Layout.of(links)
    if sparse is not None and sparse.num_colours > min(model.dim / 2, _MOST_COLOURS):
        sparse = None
    if sparse is None and model.dim > min(_MOST_DENSE, 4 * model.capacity(model.dim)):
        return []
    if shared is None:
        whole = sparse or Layout.dense(every[:0], every)
        shared = _shared(model, frame, x[0], whole)
        # Where all is linked, one coordinate can stand out by chance, but not in two places.
        if sparse is None and len(shared):
            shared = shared[torch.isin(shared, _shared(model, frame, x[1], whole))]
    if not 0 < len(shared) <= min(_MOST_SHARED, model.dim / (1 + _LATENT_EACH)):
        return []
    if sparse is not None:
        return [sparse.sharing(shared)]
    dense = Layout.dense(shared, every[~torch.isin(every, shared)])
    hessian, places = _columns(model, frame, x[1], dense), dense.colours
    basis = torch.linalg.eigh(hessian + hessian.mT).eigenvectors
    rotated = dense._replace(blocks=places, colours=0 * places, basis=basis)
    # Neighbours in the spectrum are the first to mix when the shared values change.
    found = [rotated, rotated._replace(colours=places % _ROTATED_COLOURS)]
    return found + [dense] * (len(places) <= _DENSE_CORNER)


def _shared(model: Model, frame: Frame, x: Tensor, layout: Layout) -> Tensor:
    """A few hubs, or else the coordinates that the curvature of the others hangs on."""
    chosen = model.space.mask(lambda of: not of.example.is_continuous)
    is_sparse = len(layout.blocks) > 1
    if is_sparse and len(layout.corner) <= _FEW_HUBS:
        chosen[layout.corner] = True
    else:
        hubs = layout.corner if is_sparse else layout.latent
        diagonal = _columns(model, frame, x, layout).gather(0, layout.colours[None])[0]
        widths = frame.spread * diagonal[layout.latent.argsort()].abs().clamp(min=1).rsqrt()
        small = model.space.mask(lambda of: of.example.latent_shape.numel() <= _FEW_HUBS)
        # The strongest hide the others, until they are held still.
        while chosen.sum() < _MOST_SHARED / 2:
            sway = (_sway(model, x, widths * ~chosen) * frame.spread * ~chosen)[hubs]
            least = _SWAY if is_sparse else max(_SWAY, _STANDS_OUT * float(sway.median()))
            if not (sway > least).any():
                break
            chosen[hubs[sway > max(least, float(sway.max()) / _STANDS_OUT)]] = True
            # Where all is linked, the prior's small entries are the next best guess.
            chosen |= small & (not is_sparse and small.sum() < _MOST_SHARED / 2)
    # With nothing to share, any one coordinate can stand for the small problem.
    return layout.latent[-1:] if model.dim > _SMALL and not chosen.any() else indices_of(chosen)


def _sway(model: Model, x: Tensor, widths: Tensor) -> Tensor:
    """`[d]`: the gradient of the log-determinant of the Hessian's diagonal."""
    steps = _STEP * widths * torch.randn_like(x.expand(_PROBES, -1)).sign()
    grads = model.evaluate_with_gradient(x + torch.cat([steps, -steps, 0 * steps[:1]]))[1]
    return (2 * (grads[:-1].mean(0) - grads[-1]) / _STEP**2).abs()


def _columns(model: Model, frame: Frame, x: Tensor, layout: Layout) -> Tensor:
    """`[colours, n]`: sums of the Hessian's columns, in deviations of the prior."""
    steps = torch.full_like(x[layout.latent], _FINE_STEP)
    frame = frame._replace(layout=layout, widths=steps, linear=True, span=None)
    shared = x[None, layout.shared]
    return (Joint(model, frame).measure(shared, frame.latent(x[None]))[2][0] / steps).nan_to_num(
        0, 0, 0
    )

"""Scrambled Sobol points: each is uniform on the unit cube, yet together they leave no gaps."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_CELLS = 2**SobolEngine.MAXBIT


def scrambled_sobol(replicates: int, size: int, dim: int, device: torch.device) -> Tensor:
    """`[replicates, size, dim]` in float64, strictly inside the cube.

    The replicates share a matrix scramble and each has a digital shift of its own. That makes
    their means unbiased and uncorrelated, so their spread is an honest error bar.
    """
    shape = (replicates, size, dim)
    cube = torch.rand(shape, dtype=torch.float64, device=device)
    if dim <= SobolEngine.MAXDIM:
        seed = int(torch.randint(2**62, (), device=device))
        with torch.device("cpu"):
            points = SobolEngine(dim, scramble=True, seed=seed).draw(size, dtype=torch.float64)
        shifts = torch.randint(_CELLS, (replicates, 1, dim), device=device)
        cells = (points.to(device) * _CELLS).long().clamp(max=_CELLS - 1) ^ shifts
        cube = (cells + cube) / _CELLS
    return cube.clamp_(2**-53, 1 - 2**-53)

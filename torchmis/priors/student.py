"""The multivariate Student's t, which torch lacks."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints


class MultivariateStudent(Distribution):
    """With `df` degrees of freedom, and a Cholesky `factor` of its shape matrix."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    heavy_tailed = True

    def __init__(self, df: Tensor, loc: Tensor, factor: Tensor) -> None:
        self.df, self.loc, self.factor, self.scale = df, loc, factor, factor.norm(dim=1)
        super().__init__(event_shape=loc.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        z = torch.randn(*sample_shape, len(self.loc), dtype=self.loc.dtype, device=self.loc.device)
        stretch = (self.df / Chi2(self.df).sample(sample_shape)).sqrt()
        return self.loc + stretch[..., None] * z @ self.factor.mT

    def log_prob(self, value: Tensor) -> Tensor:
        dim, offsets = len(self.loc), (value - self.loc)[..., None]
        squares = (
            torch.linalg.solve_triangular(self.factor, offsets, upper=False).square().sum((-2, -1))
        )
        constant = ((self.df + dim) / 2).lgamma() - (self.df / 2).lgamma()
        constant = (
            constant - dim / 2 * (math.pi * self.df).log() - self.factor.diagonal().log().sum()
        )
        return constant - (self.df + dim) / 2 * (squares / self.df).log1p()

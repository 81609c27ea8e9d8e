"""`from_stan`, which looks for its library only when it is called."""

from typing import Any

from torchmis.bayes.described import Described
from torchmis.results.storage import PathLike


def from_stan(path: PathLike, data: Any, *, prior_data: Any = None) -> Described:
    """A Stan program, as the only argument that `evidence` needs. Every constant is kept.

    The program's prior is found from its statements, and its mass is measured and divided out. The
    first call for a program builds it, which takes about a minute and a C++ compiler.

    Args:
        path: the `.stan` file.
        data: a dict of numbers and arrays, or the path of a JSON file.
        prior_data: for a program whose prior cannot be found, the entries of `data` to change so
            that it is its prior alone, such as `{"N": 0, "y": []}` or brms's `{"prior_only": 1}`.
    """
    from torchmis.frontends.stan.model import described

    return described(path, data, prior_data)

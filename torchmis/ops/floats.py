"""The limits of float64 that guards are built from."""

import math

TINY = 1e-300  # a floor that can still be divided by
TINY_ROOT = math.sqrt(TINY)  # and one that can be squared first
BELOW_ONE = math.nextafter(1, 0)
ROUNDING = 1e-14  # the relative error of a long sum

# A term this far below the largest adds nothing to a sum, and `exp` is slow where it underflows.
# The first suits float32 too. The second suits terms that will be multiplied by huge squares.
NEGLIGIBLE_LOG, LEAST_LOG = -50, -200


def capped_exp(exponent: float) -> float:
    """For a ratio that may be too large to hold, when all large ones mean the same."""
    return math.exp(min(exponent, -NEGLIGIBLE_LOG))

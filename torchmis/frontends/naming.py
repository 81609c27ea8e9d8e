"""Which of a model's quantities come back in the samples."""

import math

from torchmis.frontends.families import Shape

# A result keeps up to some 10⁵ samples, so each number in a sample may cost a megabyte.
_MOST_NUMBERS = 256


def naming(free: list[str], derived: dict[str, Shape]) -> tuple[list[str], tuple[str, ...]]:
    """The free variables and the derived ones that are small, with a note on the rest."""
    large = [name for name, shape in derived.items() if math.prod(shape) > _MOST_NUMBERS]
    note = (
        f"The samples leave out {', '.join(map(repr, large))}: derived quantities of more than "
        f"{_MOST_NUMBERS} numbers are not kept."
    )
    return free + [name for name in derived if name not in large], (note,) if large else ()

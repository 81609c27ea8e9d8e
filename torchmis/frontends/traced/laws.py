"""Reading the distributions of Pyro and NumPyro, which have the same shape."""

from typing import Any, NamedTuple

_LIBRARIES = ("torch.", "pyro.", "numpyro.")
# The univariate built-in laws and these are trusted. scripts/sweep_distributions.py tests that.
_SOUND_JOINTLY = (
    *("GaussianRandomWalk", "LowRankMultivariateNormal", "MatrixNormal", "MultivariateNormal"),
    *("MultivariateStudentT", "Dirichlet", "Wishart", "WishartCholesky", "ZeroSumNormal"),
    *("MixtureSameFamily", "MixtureGeneral", "LKJ", "LKJCholesky", "InverseWishart"),
)
# Other wrappers, such as hurdles, may add atoms.
_SOUND_WRAPPERS = ("Truncated", "Folded", "Half")


class Peeled(NamedTuple):
    """A distribution without its wrappers."""

    core: Any
    transforms: list[Any]  # from the core's values to the variable's
    is_masked: bool

    @property
    def kind(self) -> str:
        """The name of the core's family."""
        return kind_of(self.core).removesuffix("Probs").removesuffix("Logits")


def kind_of(law: Any) -> str:
    """The name of a built-in class. The user's own may share it, so theirs is marked."""
    name = type(law).__name__
    return name if type(law).__module__.startswith(_LIBRARIES) else f"the user's {name}"


def peel(law: Any) -> Peeled:
    """Take off expansions, masks and invertible transforms."""
    kind = kind_of(law)
    if kind in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        inner = peel(law.base_dist)
        masks = kind == "MaskedDistribution" and law._mask is not True
        return inner._replace(is_masked=inner.is_masked or masks)
    steps = getattr(law, "transforms", None) if kind.isidentifier() else None
    # These folds have two points for each value.
    if steps is None or kind in ("HalfNormal", "HalfCauchy", "FoldedDistribution"):
        return Peeled(law, [], False)
    inner = peel(law.base_dist)
    return inner._replace(transforms=[*inner.transforms, *steps])


def is_discrete(law: Any) -> bool:
    """A law that declares no support is taken to be on the real numbers."""
    try:
        return bool(law.support is not None and law.support.is_discrete)
    except NotImplementedError:
        return False


def is_sound(law: Any) -> bool:
    """Whether its density is known to integrate to one, and to be that of its draws."""
    peeled = peel(law)
    core, kind = peeled.core, peeled.kind
    wraps = hasattr(core, "base_dist") and not any(word in kind for word in _SOUND_WRAPPERS)
    has_atoms = wraps and not is_discrete(core)
    if not kind.isidentifier() or peeled.is_masked or has_atoms:
        return False
    held = [
        part
        for value in vars(core).values()
        for part in (value if isinstance(value, list | tuple) else [value])
        if hasattr(part, "log_prob") and hasattr(part, "event_shape")
    ]
    return (not core.event_shape or kind in _SOUND_JOINTLY) and all(map(is_sound, held))

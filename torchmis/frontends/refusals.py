"""Why a model has no evidence, in the same words for every library."""


def improper(name: str, how: str) -> ValueError:
    """The prior does not integrate to one."""
    return ValueError(
        f"the prior of {name!r} is improper ({how}), so the model has no evidence. Give it a "
        "proper prior, as wide as you believe: Z falls as the prior widens"
    )


def no_data(how: str) -> ValueError:
    """Nothing is observed."""
    return ValueError(f"the model has no data, so its evidence is 1. {how}")


def no_variables() -> ValueError:
    """Nothing is free."""
    return ValueError("the model has no free variable: its evidence is just its likelihood")


def subsampled(name: str) -> ValueError:
    """The likelihood is random."""
    return ValueError(
        f"{name!r} makes the likelihood random, as minibatches and simulators do. The evidence "
        "needs the exact likelihood of all the data"
    )


def coupled(name: str) -> ValueError:
    """A discrete variable cannot be drawn entry by entry."""
    return ValueError(
        f"{name!r} has discrete entries that depend on each other. Write it as one variable after "
        "another, or sum it out in the likelihood"
    )


def misread(name: str) -> ValueError:
    """The translation and the library disagree."""
    return ValueError(
        f"torchmis cannot reproduce the library's own density of {name!r}, so this may be the "
        "evidence of another model. Write it as a likelihood and a prior for `evidence`"
    )


def atom(name: str) -> ValueError:
    """A continuous prior has point masses."""
    return ValueError(
        f"the prior of {name!r} puts mass on single values, so it has no density. Draw a "
        "continuous variable and any switch apart, and combine them"
    )


def unmeasured(cause: str) -> ValueError:
    """A prior of unknown mass could not be integrated."""
    return ValueError(
        f"{cause} is improper, or could not be integrated, so the model has no known evidence. "
        "Give it a proper prior from the library's own distributions"
    )


def unlike_its_draws(cause: str, mass: float, name: str) -> ValueError:
    """No one constant makes it the law of its sampler."""
    return ValueError(
        f"{cause} integrates to {mass:.3g}, and once divided by that gives {name!r} another law "
        "than the model's own draws do. Give it its normalising constant, which may depend on its "
        "parents"
    )

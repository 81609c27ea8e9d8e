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

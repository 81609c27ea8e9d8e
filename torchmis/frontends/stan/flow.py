"""What each value in a Stan program is made of: parameters, data, and densities of either."""

import re
from collections.abc import Iterator

from torchmis.frontends.stan.syntax import (
    Block,
    Statement,
    Words,
    closing,
    outermost,
    parted,
    terms_of,
    without_indices,
)

# The other traits are the names of data and parameters, which cannot hold a space.
PARAMETER, DATA, REAL_DATA = "of a parameter", "of data", "of real data"
RESIDUAL = "data less something that parameters predict"
PRIOR, LIKELIHOOD, UNCLEAR = "a parameter's density", "a datum's density", "some density"
PROBABILITY = "a distribution function"

Traits = set[str]

_DENSITY, _CUMULATIVE = re.compile(r"\w+_lu?p[dm]f"), re.compile(r"\w+_(lc?)?cdf")
_SIZES = ("size", "rows", "cols", "num_elements", "dims")
_TYPES = re.compile(
    r"array|tuple|int|real|complex\w*|(row_|unit_|sum_to_zero_)?vector|(\w+_)?matrix|simplex"
    r"|(positive_)?ordered|cholesky_factor_\w+"
)
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", ".*=", "./=")


class Flow:
    """A variable has the traits of all that is ever assigned to it."""

    def __init__(self, blocks: dict[str, Block]) -> None:
        self.traits: dict[str, Traits] = {}
        self.bounds: dict[str, Words] = {}
        """The parameters, each with the expressions for its `lower` and `upper`."""
        statements = {name: block.statements for name, block in blocks.items()}
        for statement in statements.get("data", []) + statements.get("transformed data", []):
            real = set() if "int" in statement.words else {REAL_DATA}
            self.traits |= {name: {name, DATA} | real for name, _ in _declared(statement.words)}
        for statement in statements.get("parameters", []):
            for name, _ in _declared(statement.words):
                self.traits[name], self.bounds[name] = {name, PARAMETER}, _bounds(statement.words)
        working = ("transformed data", "transformed parameters", "model")
        assigned = [
            pair for name in working for one in statements.get(name, []) for pair in _assigned(one)
        ]
        before = -1
        while before < (before := sum(map(len, self.traits.values()))):
            for name, value in assigned:
                self.traits[name] = self.traits.get(name, set()) | self.of(value)

    def of(self, words: Words) -> Traits:
        """Those of an expression."""
        found, words = set[str](), _without_sizes(without_indices(words))
        for at, word in enumerate(words):
            if words[at + 1 : at + 2] != ["("]:
                found |= self.traits.get(word, set())
            elif _DENSITY.fullmatch(word):
                found.add(self.kind_of(arguments_at(words, at)[0]))
            elif _CUMULATIVE.fullmatch(word):
                found.add(PROBABILITY)
        if PARAMETER in found and len(terms := terms_of(words)) > 1:
            found |= {
                RESIDUAL for own in map(self.of, terms) if REAL_DATA in own and PARAMETER not in own
            }
        return found

    def kind_of(self, variate: Words) -> str:
        """Whose density one with this variate is."""
        traits = self.of(variate)
        if PARAMETER not in traits:
            return LIKELIHOOD
        if REAL_DATA not in traits:
            return PRIOR
        return LIKELIHOOD if RESIDUAL in traits else UNCLEAR


def densities_in(words: Words) -> Iterator[tuple[str, list[Words]]]:
    """The family of each density that a statement names, and its arguments, the variate first."""
    if (tildes := outermost(words, "~")) and "T" not in words[closing(words, tildes[0] + 2) :]:
        yield words[tildes[0] + 1], [words[: tildes[0]], *arguments_at(words, tildes[0] + 1)]
    elif tildes:
        yield "truncated", [words[: tildes[0]]]
    for at, word in enumerate(words):
        if _DENSITY.fullmatch(word) and words[at + 1 : at + 2] == ["("]:
            yield word.rpartition("_")[0], arguments_at(words, at)


def arguments_at(words: Words, at: int) -> list[Words]:
    """Of the function that is named here."""
    return parted(words[at + 2 : closing(words, at + 1)], "|", ",")


def _without_sizes(words: list[str]) -> list[str]:
    for at in reversed(range(len(words) - 1)):
        if words[at] in _SIZES and words[at + 1] == "(":
            words[at : closing(words, at + 1) + 1] = ["1"]
    return words


def _declared(words: Words) -> list[tuple[str, Words]]:
    """The names that a statement declares, each with any first value."""
    at = 0
    while at < len(words) and (_TYPES.fullmatch(words[at]) or (at and words[at] in "<[(")):
        if words[at] == "<":
            at += outermost(words[at:], ">")[0]
        at = (closing(words, at) if words[at] in "[(" else at) + 1
    return [(part[0], part[2:]) for part in parted(words[at:], ",") if at and part]


def _bounds(words: Words) -> Words:
    if not {"lower", "upper"} & set(words):
        return []
    inside = words[words.index("<") + 1 :]
    return inside[: outermost(inside, ">")[0]]


def _assigned(statement: Statement) -> list[tuple[str, Words]]:
    words = statement.words
    # A loop over a container takes its values. One over a range only counts.
    found = [
        (head[2], head[4:-1])
        for head in statement.heads
        if head[0] == "for" and not outermost(head[4:-1], ":")
    ]
    if declared := _declared(words):
        return found + declared
    if (signs := outermost(words, *_ASSIGNMENTS)) and words[0] not in ("target", "jacobian"):
        names = [word for word in without_indices(words[: signs[0]]) if word.isidentifier()]
        value = words[signs[0] + 1 :]
        is_added = words[signs[0]] in ("+=", "-=")
        found += [(name, [name, "+", *value] if is_added else value) for name in names]
    return found

"""Parting a Stan program into its prior and its likelihood, which a switch in its data turns off.

A density whose variate is data is likelihood, and one whose variate is a parameter is prior. Terms
that are written by hand go by whether they read data. Where that may be wrong, `Split` says so.
"""

from typing import NamedTuple

from torchmis.frontends.stan.flow import (
    DATA,
    LIKELIHOOD,
    PARAMETER,
    PRIOR,
    PROBABILITY,
    UNCLEAR,
    Flow,
    Traits,
    densities_in,
)
from torchmis.frontends.stan.syntax import Statement, Words, blocks_of, outermost, terms_of

SWITCH = "torchmis_likelihood"

# Terms that are no density: those that read data, and those that do not.
_WITH_DATA, _BARE = "with data", "bare"
# Families that are 0 beyond a usual bound, or whose location is not their first argument.
_ONE_SIDED = (
    *("beta", "beta_proportion", "chi_square", "exponential", "frechet", "gamma", "inv_chi_square"),
    *("inv_gamma", "lognormal", "pareto", "rayleigh", "scaled_inv_chi_square", "truncated"),
    *("uniform", "weibull"),
)
_LOCATED_SECOND = ("student_t", "multi_student_t")
_SHOWN = 60  # characters of a statement


class Split(NamedTuple):
    """The program with its switch, and any reasons not to trust what that leaves."""

    text: str
    unclear: str | None  # a statement that may be of either kind
    loose: str | None  # one that is on the right side if the prior's mass is 1
    bound: str | None  # a parameter whose bound may stand for an observation


def split(text: str) -> Split:
    """No line is added, so that Stan's messages still give the user's own."""
    blocks = blocks_of(text)
    working = ("transformed parameters", "model")
    statements = [one for name in working if name in blocks for one in blocks[name].statements]
    reader = _Reader(Flow(blocks), statements)
    kinds = [reader.kinds_of(statement) for statement in statements]
    edits = [
        (statement.start, statement.end, _switched(text, statement, own))
        for statement, own in zip(statements, kinds, strict=True)
        if LIKELIHOOD in own or _WITH_DATA in own
    ]
    if "data" in blocks:
        edits.append((blocks["data"].inside, blocks["data"].inside, f" int {SWITCH};"))
    else:
        first = next((one.start for name, one in blocks.items() if name != "functions"), len(text))
        edits.append((first, first, f"data {{ int {SWITCH}; }} "))
    switched = text
    for start, end, new in sorted(edits, reverse=True):
        switched = switched[:start] + new + switched[end:]

    def shown(suspects: list[Statement]) -> str | None:
        return (
            " ".join(text[suspects[0].start : suspects[0].end].split())[:_SHOWN]
            if suspects
            else None
        )

    pairs = list(zip(statements, kinds, strict=True))
    unclear = [statement for statement, own in pairs if UNCLEAR in own]
    return Split(switched, shown(unclear), shown(reader.loose(pairs)), reader.observed_bound())


class _Reader:
    def __init__(self, flow: Flow, statements: list[Statement]) -> None:
        self.flow = flow
        self.densities = [found for one in statements for found in densities_in(one.words)]
        self.observed, self.with_prior = set[str](), set[str]()
        for _, (variate, *_) in self.densities:
            is_prior, traits = flow.kind_of(variate) == PRIOR, flow.of(variate)
            names = {name for name in traits if name.isidentifier()}
            (self.with_prior if is_prior else self.observed).update(names)
        self.observed -= flow.bounds.keys()

    def kinds_of(self, statement: Statement) -> list[str]:
        """One for each term that it adds to the target, or one for all."""
        words = statement.words
        if tildes := outermost(words, "~"):
            return [self.flow.kind_of(words[: tildes[0]])]
        if any(
            word.endswith("_lp") and words[at + 1 :][:1] == ["("] for at, word in enumerate(words)
        ):
            if DATA not in self.flow.of(words):
                return [_BARE]
            return [_WITH_DATA if words[0].endswith("_lp") and words[1] == "(" else UNCLEAR]
        if words[:2] != ["target", "+="]:
            return []
        conditions = [head for head in statement.heads if head[0] != "for"]
        is_observed = any(self.observed & self.flow.of(head) for head in conditions)
        kinds = [self._kind(self.flow.of(term), is_observed) for term in terms_of(words[2:])]
        if {PRIOR, LIKELIHOOD} <= set(kinds):
            return kinds if len(set(kinds)) == 2 else [UNCLEAR]
        # Other terms belong to the density that they stand with.
        return [
            next(one for one in (UNCLEAR, LIKELIHOOD, PRIOR, _WITH_DATA, _BARE) if one in kinds)
        ]

    def loose(self, pairs: list[tuple[Statement, list[str]]]) -> list[Statement]:
        """Those whose place matters, and is only a guess."""
        guessed = [statement for statement, kinds in pairs if _WITH_DATA in kinds]
        if guessed and self.flow.bounds.keys() - self.with_prior:
            return guessed  # they may hold a prior too
        loops = {statement.loop for statement, kinds in pairs if LIKELIHOOD in kinds} - {None}
        return [
            statement
            for statement, kinds in pairs
            if _BARE in kinds
            and (guessed or statement.loop in loops or PROBABILITY in self.flow.of(statement.words))
        ]

    def observed_bound(self) -> str | None:
        """Censored values are bounded parameters, and a likelihood's support may bound another."""
        bounded = {name: words for name, words in self.flow.bounds.items() if words}
        names = [name for name, words in bounded.items() if self.observed & self.flow.of(words)]
        for family, (variate, *arguments) in self.densities:
            location = arguments[family in _LOCATED_SECOND :][:1]
            if family not in _ONE_SIDED and any(PARAMETER in self.flow.of(one) for one in location):
                names += [name for name in bounded if name in variate]
        return next(iter(names), None)

    def _kind(self, traits: Traits, is_observed: bool) -> str:
        if UNCLEAR in traits or {PRIOR, LIKELIHOOD} <= traits:
            return UNCLEAR
        if PRIOR in traits:
            return PRIOR
        if LIKELIHOOD in traits or is_observed or self.observed & traits:
            return LIKELIHOOD
        if PARAMETER not in traits:  # a prior's constant, if it is a probability
            return PRIOR if PROBABILITY in traits else _BARE
        return _WITH_DATA if DATA in traits else _BARE


def _switched(text: str, statement: Statement, kinds: list[str]) -> str:
    own = text[statement.start : statement.end]
    if len(kinds) == 1:
        return f"{{ if ({SWITCH}) {own} }}"
    terms: list[Words] = terms_of(statement.words[2:])
    parts = [
        f"if ({SWITCH}) " * (kind == LIKELIHOOD) + f"target += {''.join(term)};"
        for term, kind in zip(terms, kinds, strict=True)
    ]
    return "{ " + " ".join(parts) + "\n" * own.count("\n") + " }"

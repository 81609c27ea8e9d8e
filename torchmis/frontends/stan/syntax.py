"""The statements of a Stan program that stanc has accepted, with their places in its text.

stanc can print its own tree, but with no places, and in a form that differs between versions.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?\*/) | "[^"]*" | [A-Za-z]\w*
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?i? | \.?[-+*/<>=!]= | \S""",
    re.VERBOSE | re.DOTALL,
)
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_HEADS = ("if", "for", "while", "profile")

Words = Sequence[str]


class Statement(NamedTuple):
    """One that ends in a semicolon."""

    words: Words  # without that
    start: int
    end: int
    heads: tuple[Words, ...]  # of the conditions and loops around it, outermost first
    loop: int | None  # where the outermost loop begins


class Block(NamedTuple):
    """Such as `data` or `transformed parameters`."""

    start: int  # of its name
    inside: int  # just after its brace
    statements: list[Statement]


def blocks_of(text: str) -> dict[str, Block]:
    """By name. That of the functions is left empty."""
    tokens = [token for token in _TOKEN.finditer(text) if not token["comment"]]
    words, found, at = [token[0] for token in tokens], {}, 0

    def read(at: int, heads: tuple[Words, ...], loop: int | None) -> int:
        """Add the statements of the one that begins here, and say where it ends."""
        if words[at] == "{":
            at += 1
            while words[at] != "}":
                at = read(at, heads, loop)
            return at + 1
        if words[at] in _HEADS:
            body = closing(words, at + 1) + 1
            is_loop = words[at] in ("for", "while") and loop is None
            around = ((*heads, words[at:body]), at if is_loop else loop)
            at = read(body, *around)
            return read(at + 1, *around) if around[0][-1][0] == "if" and words[at] == "else" else at
        end = words.index(";", at)
        statements.append(
            Statement(words[at:end], tokens[at].start(), tokens[end].end(), heads, loop)
        )
        return end + 1

    while at < len(words):
        brace, statements = words.index("{", at), list[Statement]()
        name = " ".join(words[at:brace])
        found[name] = Block(tokens[at].start(), tokens[brace].end(), statements)
        at = closing(words, brace) + 1 if name == "functions" else read(brace, (), None)
    return found


def closing(words: Words, at: int) -> int:
    """Where the bracket that opens here closes."""
    return next(at + place for place, depth in _depths(words[at:]) if not depth and place)


def outermost(words: Words, *wanted: str) -> list[int]:
    """The places of these words, outside all brackets."""
    return [place for place, depth in _depths(words) if not depth and words[place] in wanted]


def parted(words: Words, *separators: str) -> list[Words]:
    """Between the outermost of these."""
    ends = [-1, *outermost(words, *separators), len(words)]
    return [words[start + 1 : end] for start, end in itertools.pairwise(ends)]


def terms_of(words: Words) -> list[Words]:
    """Of a sum, each with its sign."""
    if outermost(words, "?"):
        return [words]
    follows_a_value = (at for at in outermost(words, "+", "-") if at and is_value(words[at - 1]))
    ends = [0, *follows_a_value, len(words)]
    return [words[start:end] for start, end in itertools.pairwise(ends)]


def without_indices(words: Words) -> list[str]:
    """What an expression's value is made of."""
    kept, at = list[str](), 0
    while at < len(words):
        if words[at] == "[" and at and is_value(words[at - 1]):
            at = closing(words, at)
        else:
            kept.append(words[at])
        at += 1
    return kept


def is_value(word: str) -> bool:
    """Whether an operand can end like this."""
    return word[-1].isalnum() or word[-1] in "_.)]}'"


def _depths(words: Words) -> Iterator[tuple[int, int]]:
    """A bracket itself counts as inside if it opens, and as outside if it closes."""
    depth = 0
    for place, word in enumerate(words):
        depth += (word in _OPENING) - (word in _CLOSING)
        yield place, depth

"""Text that was pasted from a web page or a word processor."""

import re

# No-break, thin and other typeset spaces.
_TYPESET_SPACES = "\u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
# Zero-width spaces, direction marks, the word joiner and the byte-order mark.
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"

PLAIN_SPACES = str.maketrans(_TYPESET_SPACES, " " * len(_TYPESET_SPACES), _INVISIBLE)

_TOML_PIECE = re.compile(
    r'''
      (?P<string> """(?:\\.|[^\\])*?"{3,5} | \'\'\'.*?\'{3,5} | "(?:\\.|[^"\\\n])*" | '[^'\n]*' )
    | \#[^\n]*
    | [^"'\#]+
    ''',
    re.VERBOSE | re.DOTALL,
)


def with_plain_spaces(toml: str) -> str:
    """Return TOML with ordinary spaces in place of no-break and invisible ones.

    Quoted strings are the user's own text, and are left as they are. Lines keep their numbers.
    """
    if toml.isascii():
        return toml
    return _TOML_PIECE.sub(_plain_piece, toml)


def _plain_piece(piece: re.Match[str]) -> str:
    if piece["string"]:
        return piece["string"]
    return piece[0].translate(PLAIN_SPACES)

"""Parses text from the command line into a syntax tree, which is walked and never executed."""

from __future__ import annotations

import ast
import re
import reprlib
import warnings

from hybridc.cli.options import UsageError

MAX_CHARACTERS = 10_000
_QUOTED_OR_CARET = re.compile(r"""("[^"]*"|'[^']*')|\^""")
_shortener = reprlib.Repr()
_shortener.maxstring = 100


def quoted(text: str) -> str:
    return _shortener.repr(text)


def parse(text: str) -> ast.expr:
    """^ is a power, with a power's precedence."""
    if len(text) > MAX_CHARACTERS:
        raise UsageError(f"{quoted(text)} is longer than {MAX_CHARACTERS} characters.")
    source = _QUOTED_OR_CARET.sub(lambda match: match[1] or "**", text.strip().replace("\n", " "))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = " Write products with *." if re.search(r"[\d)]\s*[A-Za-z(]", text) else ""
        raise UsageError(f"Cannot read {quoted(text)}: {getattr(error, 'msg', error)}.{hint}") from None
    except (RecursionError, MemoryError):
        raise UsageError(f"Cannot read {quoted(text)}: it is nested too deeply.") from None

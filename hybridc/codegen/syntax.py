"""The syntax tree of generated C, and its printer."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hybridc.codegen.sizes import Size


@dataclass(eq=False)
class CBlock:
    """`header { body }`, or the body alone without a header."""

    header: str = ""
    body: list[str | CBlock] = field(default_factory=list)

    def add(self, *statements: str | CBlock) -> None:
        self.body.extend(statements)

    def lines(self) -> Iterator[str]:
        inner = (line for part in self.body for line in (part.lines() if isinstance(part, CBlock) else [part]))
        if not self.header:
            yield from inner
            return
        yield self.header + " {"
        yield from ("    " * bool(line) + line for line in inner)
        yield "}"

    def __str__(self) -> str:
        return "\n".join(self.lines()) + "\n"


def comment(text: str, lines: Sequence[int] = ()) -> str:
    """Users' names may be anything, so all that could end or extend a comment is escaped.

    `lines` are places in the problem's `written`, which become lines of the form file in the copy that people read.
    """
    safe = (
        json.dumps(text)[1:-1].replace("*/", "*\\/").replace("/*", "/\\*").replace("??", "?\\?").replace("@", "\\x40")
    )
    return f"/* {safe}" + f", @({','.join(map(str, lines))})" * bool(lines) + " */"


def call(function: str, *arguments: object) -> str:
    return f"{function}({', '.join(map(str, arguments))})"


def array(declaration: str, values: list[int], per_line: int = 24) -> CBlock:
    rows = (", ".join(map(str, values[i : i + per_line])) + "," for i in range(0, len(values), per_line))
    return CBlock("", [f"static const {declaration}[] = {{", *("    " + row for row in rows), "};"])


@dataclass(frozen=True)
class Parameter:
    """An argument that stays a parameter when a function is specialised."""

    declaration: str
    value: object


class Specialisations:
    """Copies of the templates' inline functions with their constant arguments built in, one for each set."""

    def __init__(self) -> None:
        self._names: dict[tuple, str] = {}
        self._copies: Counter[str] = Counter()
        self.declarations, self.definitions = CBlock(), CBlock()

    def call(self, returns: str, function: str, *arguments: object, sizes: int = 0) -> str:
        """A Size is built in if it is constant, and so is all that is no Variable. The first `sizes` name the copy."""
        prepared = [
            Parameter(f"int n{i}", a) if isinstance(a, Size) and a.constant is None else a
            for i, a in enumerate(arguments)
        ]
        variables = [a for a in prepared if isinstance(a, Parameter)]
        inner = call(
            function, *(a.declaration.split()[-1].lstrip("*") if isinstance(a, Parameter) else a for a in prepared)
        )
        key = (function, inner)
        if key not in self._names:
            shape = "x".join("N" if isinstance(a, Parameter) else str(a) for a in prepared[:sizes])
            stem = function.removeprefix("hc_").removesuffix("_inline") + (f"_{shape}" if shape else "")
            self._copies[stem] += 1
            name = f"{stem}_v{self._copies[stem]}"
            self._names[key] = name
            header = f"{returns} {call(name, *(v.declaration for v in variables))}"
            self.declarations.add(header + ";")
            self.definitions.add(CBlock(header, ["return " * (returns != "void") + inner + ";"]), "")
        return call(self._names[key], *(v.value for v in variables))

"""XML as a tree whose nodes know their lines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.text import decode_name


@dataclass
class XmlNode:
    name: str
    attributes: dict[str, str]
    line: int
    children: list[XmlNode] = field(default_factory=list)
    text: list[str] = field(default_factory=list)

    def error(self, message: str) -> MeshError:
        return MeshError(f"line {self.line}: {message}")

    def all(self, name: str) -> list[XmlNode]:
        return [child for child in self.children if child.name == name]

    def descendants(self) -> Iterator[XmlNode]:
        pending = self.children[::-1]
        while pending:
            yield (node := pending.pop())
            pending += node.children[::-1]

    def arrays(self, section: str) -> dict[str, XmlNode]:
        """The data arrays of a child element, by name."""
        return {
            array.attributes.get("Name", ""): array for part in self.all(section) for array in part.all("DataArray")
        }

    def names(self, section: str) -> list[str]:
        """Those of the arrays of a child element, text included."""
        return [array.attributes.get("Name", "") for part in self.all(section) for array in part.children]

    def count(self, attribute: str, default: int | None = None) -> int:
        text = self.attributes.get(attribute, "").strip()
        if not text and default is not None:
            return default
        if not re.fullmatch("[0-9]{1,18}", text):
            raise self.error(f"<{self.name}> needs a count in {attribute}, found {text[:40]!r}")
        return int(text)


def parse_xml(data: bytes) -> XmlNode:
    from xml.parsers import expat

    parser = expat.ParserCreate("utf-8")
    parser.buffer_text, parser.buffer_size = True, 1 << 20
    stack = [XmlNode("", {}, 0)]

    def enter(name: str, attributes: dict[str, str]) -> None:
        node = XmlNode(name, attributes, parser.CurrentLineNumber)
        stack[-1].children.append(node)
        stack.append(node)

    def refuse_entities(*_: object) -> None:
        raise MeshError(f"line {parser.CurrentLineNumber}: XML entities are not allowed in a mesh file")

    parser.StartElementHandler = enter
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda text: stack[-1].text.append(text)
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(_as_utf8(data), True)
    except expat.ExpatError as error:
        reason = f"{expat.ErrorString(error.code)}; the file is cut short, damaged or not XML"
        raise MeshError(f"line {error.lineno}: {reason}") from None
    return stack[0].children[0]


def _as_utf8(data: bytes) -> bytes:
    """The document without its declaration, which may name an encoding that the file no longer has."""
    declaration = re.match(rb"(\s*)<\?xml[^<>]*\?>", data)
    if not data.isascii():
        declared = re.search(rb"""encoding\s*=\s*["']([\w-]+)""", declaration[0]) if declaration else None
        try:
            data.decode()
        except UnicodeDecodeError:
            try:
                data = data.decode(declared[1].decode() if declared else "utf-8").encode()
            except (UnicodeError, LookupError):
                data = decode_name(data).encode()
    return (declaration[1] + data[declaration.end() :] if declaration else data).rstrip(b"\x1a")

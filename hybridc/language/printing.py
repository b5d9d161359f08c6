"""Expressions as text, for repr and for `hybridc inspect`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from hybridc.language.complex_numbers import Complex
from hybridc.language.implicit import Inverse, RootPart, RootSystem, Variable
from hybridc.language.node import fold
from hybridc.language.scalars import ZERO, Call, Number, Product, Scalar, Sum
from hybridc.language.spaces import Space
from hybridc.language.terminals import (
    SECOND,
    STEP,
    TEST,
    TRIAL,
    Applied,
    Argument,
    ContinuousTrace,
    DataLeaf,
    Geometry,
    Integral,
    Integrals,
    Projected,
    Rate,
    Variation,
)


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def _decorated(name: str, leaf: Any, is_tensor: bool) -> str:
    name += f"[{leaf.component}]" if is_tensor else ""
    name += f".dx({', '.join(map(str, leaf.derivative))})" if leaf.derivative else ""
    return name + _side(leaf)


def _side(leaf: Any) -> str:
    return "" if leaf.side is None else f"('{'+-'[leaf.side]}')"


def _argument(leaf: Argument) -> str:
    names = {TRIAL: "{}", TEST: "test({})", STEP: "step({})", SECOND: "known({})"}
    return _decorated(names.get(leaf.role, leaf.role[0]).format(leaf.unknown.name), leaf, bool(leaf.space.shape))


def _space(space: Space) -> str:
    return f"{space.kind} P{space.degree}"


def _text(item: Any, parts: list[str]) -> str | None:
    if isinstance(item, Number):
        return f"{item.value:g}"
    if isinstance(item, Sum):
        terms = [{1.0: "", -1.0: "-"}.get(w, f"{w:g}*") + part for part, (_, w) in zip(parts, item.terms)]
        terms += [f"{item.constant:g}"] * bool(item.constant)
        text = " + ".join(terms).replace("+ -", "- ")
        return f"({text})" if len(terms) > 1 else text
    if isinstance(item, Product):
        return "*".join(part if e == 1 else f"{part}**{e}" for part, (_, e) in zip(parts, item.factors))
    if isinstance(item, Call):
        return f"{item.name}({', '.join(parts)})"
    if isinstance(item, Complex):
        return parts[0] if item.imaginary == ZERO else f"({parts[0]} + 1j*{parts[1]})"
    if isinstance(item, Geometry):
        return _decorated(item.name + "".join(f"[{i}]" for i in item.index), item, False)
    if isinstance(item, (Rate, RootSystem, Inverse)):
        return f"{_NAMES[type(item)]}({', '.join(parts)})"
    if isinstance(item, (RootPart, Variable)):
        return f"{parts[0] if parts else 'z'}[{item.index}]"
    if isinstance(item, Variation):
        return f"change({describe(item.of)})"
    if isinstance(item, DataLeaf):
        return _decorated(item.datum.name, item, bool(item.datum.shape))
    if isinstance(item, Argument):
        return _argument(item)
    if isinstance(item, Applied):
        roles = ", ".join(role for role in (TRIAL, STEP, TEST) if role in item.traits)
        return _decorated(f"{item.application.name}({roles or 'data'})", item, bool(item.space.shape))
    if isinstance(item, Projected):
        return _decorated(f"project({parts[0]}, {_space(item.space)})", item, False)
    if isinstance(item, ContinuousTrace):
        return _decorated(f"continuous_trace({_space(item.space)}, {', '.join(parts)})", item, False)
    if isinstance(item, Integral):
        options = [repr(item.tags)] * (item.tags is not None) + [f"degree={item.degree}"] * (item.degree is not None)
        return f"{parts[0]}*{item.measure}" + f"({', '.join(options)})" * bool(options) + ".boundary" * item.boundary
    if isinstance(item, Integrals):
        return " + ".join(parts) or "0"
    return None


_NAMES: dict[type, str] = {Rate: "Dt", RootSystem: "root", Inverse: "inv"}
_COMPOSITE: tuple[Any, ...] = (
    Sum,
    Product,
    Call,
    Projected,
    ContinuousTrace,
    Integral,
    Integrals,
    Complex,
    RootPart,
    *_NAMES,
)


def describe(root: Scalar | Integral | Integrals, width: int = 400, other_leaf: Callable[[Any], str] = str) -> str:
    """Shared subexpressions could make the full text exponentially long, so each part is cut to `width`."""
    return fold(
        root,
        lambda item, parts: shorten(_text(item, parts) or other_leaf(item), width),
        lambda item: item.children() if isinstance(item, _COMPOSITE) else (),
    )


def describe_tensor(entries: Sequence[Scalar], shape: tuple[int, ...]) -> str:
    text = shorten(", ".join(describe(entry, 120) for entry in entries), 120)
    return f"<expression of shape {shape}: {text}>" if shape else f"<expression {text}>"

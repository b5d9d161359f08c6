"""Seeded, well-typed expressions of the form language, as text.

A place is "cell", "facet", "edge", "vertex" or "interface" (under dS). What exists in a cell exists on its entities.
"""

import random
import re
from dataclasses import dataclass, replace

FUNCTIONS = ["exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"]
MEASURES = {"cell": "dx", "facet": "dF", "edge": "dE", "vertex": "dV", "interface": "dS"}


@dataclass(frozen=True)
class Leaf:
    text: str
    place: str
    shape: tuple
    is_split: bool = False


@dataclass(frozen=True)
class Rules:
    """What an expression may hold. `state` are the leaves that may stand anywhere, also nonlinearly."""

    place: str
    depth: int
    state: tuple = ()
    differentiated: bool = False

    def deeper(self, **changes):
        return replace(self, **{"depth": self.depth - 1, **changes})


class Expressions(random.Random):
    """`definitions` collects the lines that the expressions need. `data` maps names to a shape and a kind of value."""

    is_complex = False

    def __init__(self, seed, dim=None):
        super().__init__(seed)
        self.dim = self.choice([dim or 2, dim or 2, dim or 3])
        self.vector, self.matrix = (self.dim,), (self.dim, self.dim)
        self.transcendental = self.random() < 0.4
        self.definitions, self.operators, self.data = [], [], {}

    def one_of(self, options):
        return self.choice(options)()

    def number(self):
        return self.choice(["0.5", "2", "(-1)", "1", f"({self.uniform(-1.5, 1.5):.2f})"])

    def shape(self):
        return self.choice([(), (), (), self.vector, self.vector, self.matrix])

    def axis(self):
        return self.randrange(self.dim)

    def space(self, place, shape, lowest=0, zero_mean=None):
        highest = {2: 3, 3: 2}[self.dim] - (len(shape) == 2)
        degree = 0 if place == "vertex" else self.randint(lowest, max(highest, lowest))
        options = f", shape={shape}" * bool(shape) + ", symmetric=True" * (len(shape) == 2 and self.random() < 0.5)
        options += ", zero_mean=True" * (degree > 0 and self.random() < 0.15 if zero_mean is None else zero_mean)
        start = {"cell": "CellSpace(D", "edge": "EntitySpace(D, 1", "vertex": "EntitySpace(D, 0"}
        return f"{start.get(place, 'FacetSpace(D')}, {degree}{options})"

    def field_space(self, place, shape, lowest):
        return self.space(place, shape, lowest)

    def further_terms(self, trial, test, state):
        return []

    def measure(self, place):
        name = self.choice(["dF", "dF", "ds"]) if place == "facet" else MEASURES[place]
        tags = ["odd", 7, ("even", 7)] if place == "cell" else ["wall", 3, ("wall", 3), "near", "boundary"]
        options = [repr(self.choice(tags))] if self.random() < 0.25 else []
        if self.random() < 0.15 and (self.dim == 2 or place == "edge"):
            options.append(f"degree={30 if place == 'cell' else self.randint(0, 7)}")
        return f"{name}({', '.join(options)})" if options else name

    def datum(self, shape, rules):
        kinds = ["number", "default", "cells", "tags"] + ["sympy", "tagged sympy"] + ["field"] * (not shape)
        kinds += ["function", "tagged function"] * (not rules.differentiated)
        kind = self.choice(kinds)
        name = next((name for name, entry in self.data.items() if entry == (shape, kind)), f"c{len(self.data)}")
        if name not in self.data:
            self.data[name] = shape, kind
            constructor = self.choice(["Constant", "Coefficient"]) if kind in kinds[:4] else "Coefficient"
            default = f", default=defaults[{name!r}]" * (kind == "default")
            self.definitions.append(f"{name} = {constructor}(R, {name!r}, {shape}{default})")
        return name

    def literal(self, shape):
        if not shape:
            return self.number()
        return f"as_tensor([{', '.join(self.literal(shape[1:]) for _ in range(shape[0]))}])"

    def reshaped(self, text, shape, wanted):
        if shape == wanted:
            return text
        if len(shape) > len(wanted):
            smaller = self.choice([f"{text}[{self.axis()}]", f"dot({text}, {self.literal(self.vector)})"])
            return self.reshaped(smaller, shape[1:], wanted)
        return self.reshaped(f"outer({text}, {self.literal(self.vector)})", shape + self.vector, wanted)

    def across(self, make, shape):
        """A value under dS from values on each side."""
        options = [
            lambda: f"{self.choice(['jump', 'avg'])}({make(shape)})",
            lambda: f"({make(shape)})('{self.choice('+-')}')",
        ]
        if len(shape) < 2:
            options.append(lambda: f"jump({make(self.choice([(), self.matrix]) if shape else self.vector)}, n)")
        return self.one_of(options)

    def signed(self, rules):
        """It keeps its sign on each entity, so that no rule has to resolve a jump or a kink."""
        signs = ["sigma", "sigma", "(volume - 0.21)"] + ["(n[0] + 0.1)", "(hF - 0.8)"] * (
            rules.place in ("facet", "interface")
        )
        sign = self.choice(signs) + f"('{self.choice('+-')}')" * (rules.place == "interface")
        return sign if self.random() < 0.5 else f"({sign} * {self.positive(rules)})"

    def condition(self, rules):
        simple = f"{self.choice(['lt', 'le', 'gt', 'ge'])}({self.signed(rules)}, 0)"
        others = [lambda: f"{self.choice(['And', 'Or'])}({simple}, {self.condition(rules)})", lambda: f"Not({simple})"]
        others.append(lambda: f"{self.choice(['eq', 'ne'])}(sign({self.signed(rules)}), 1)")
        return self.one_of([lambda: simple] * 5 + others)

    def small(self, rules):
        return f"(0.05 * {self.known((), rules.deeper(depth=min(rules.depth - 1, 0)))})"

    def positive(self, rules):
        options = [lambda: f"(1 + {self.small(rules)}**2)", lambda: "(2 + 0.5 * x[0])"]
        options += [lambda: self.choice(["h", "volume", "(2 + sigma)"])] * (rules.place != "interface")
        options += [lambda: self.choice(["hF", "area"])] * (rules.place in ("facet", "interface"))
        return self.one_of(options + [lambda: f"exp({self.small(rules)})"] * self.transcendental)

    def function(self, rules):
        return self.one_of(
            [
                lambda: f"{self.choice(FUNCTIONS)}(0.2 + {self.small(rules)})",
                lambda: f"{self.choice(['ln', 'sqrt', '1 / '])}(1 + {self.positive(rules)})",
                lambda: f"{self.positive(rules)}**{self.choice(['1.5', '-2', '-0.5', self.small(rules)])}",
                lambda: f"atan2(1 + {self.small(rules)}, {self.choice('+-')}1 * {self.positive(rules)})",
                lambda: f"inv(Identity({self.dim}) + 0.03 * {self.known(self.matrix, rules.deeper(depth=0))})[0, 1]",
            ]
        )

    def known(self, shape, rules):
        """An expression of geometry, data and the state."""
        if rules.depth <= 0:
            if rules.state and self.random() < 0.6:
                return self.linear(rules.state, shape, rules)
            if rules.place == "interface" and self.random() < 0.8:
                return self.across(lambda each: self.known(each, replace(rules, place="facet")), shape)
            leaves = [("x", self.vector)] + [("h", ()), ("volume", ())] * (rules.place != "interface")
            leaves += [("n", self.vector), ("n", self.vector), ("hF", ()), ("area", ())] * (rules.place == "facet")
            if rules.place != "interface" and self.random() < 0.5:
                return self.datum(shape, rules)
            return self.reshaped(*self.choice(leaves), shape)
        deeper = rules.deeper()
        options = [lambda: self.combination(self.known, shape, rules)] * 4
        options += [lambda: self.known(shape, deeper)]
        if not shape:
            options += [lambda: f"({self.function(rules)})"] * 4 * self.transcendental
            options += [
                lambda: f"abs({self.signed(deeper)})",
                lambda: f"{self.choice(['min', 'max'])}_value({self.signed(deeper)}, {self.number()} * 0)",
                lambda: f"det({self.known(self.matrix, deeper.deeper(depth=0))})",
                lambda: f"({self.known(self.choice([(), self.vector]), deeper)})**2",
            ]
        return self.one_of(options)

    def linear(self, leaves, shape, rules):
        """An expression that is linear in the leaves."""
        if rules.depth > 0:
            return self.combination(lambda *rest: self.linear(leaves, *rest), shape, rules)
        if rules.place == "interface":
            shared = [leaf for leaf in leaves if leaf.place in ("facet", "global") and not leaf.is_split]
            if shared and self.random() < 0.3:
                return self.linear(shared, shape, replace(rules, place="facet"))
            return self.across(lambda each: self.linear(leaves, each, replace(rules, place="facet")), shape)
        here = [leaf for leaf in leaves if leaf.place in ("cell", "global", rules.place)]
        here += [leaf for leaf in here if leaf.place == rules.place or leaf.shape == shape]
        leaf = self.choice(here)
        return self.reshaped(leaf.text, leaf.shape, shape)

    def combination(self, make, shape, rules):
        """One linear operation on what `make(shape, rules)` gives."""
        deeper, vector, place = rules.deeper(), self.vector, rules.place
        smooth = rules.deeper(place="cell", differentiated=True)

        def of(wanted=shape, inner_rules=deeper):
            return make(wanted, inner_rules)

        def known(wanted):
            return self.known(wanted, rules.deeper(depth=min(rules.depth - 1, self.randint(0, 1))))

        def stacked():
            return f"as_tensor([{', '.join(of(shape[1:], deeper.deeper()) for _ in range(self.dim))}])"

        options = [
            lambda: f"({of()} {self.choice('+-')} {of()})",
            lambda: f"({known(())} * {of()})",
            lambda: f"conditional({self.condition(deeper)}, {of()}, {self.choice(['0', of()])})",
        ]
        options += [lambda: f"({of()} / {self.positive(deeper)})"] * self.transcendental
        options += {
            0: [lambda: f"dot({known(vector)}, {of(vector)})", lambda: f"tr({of(self.matrix)})"],
            1: [
                stacked,
                lambda: f"({known(self.matrix)} * {of()})",
                lambda: f"dot({known(vector)}, {of(self.matrix)})",
            ],
            2: [
                stacked,
                lambda: f"{self.choice(['sym', 'skew', 'dev', 'transpose'])}({of()})",
                lambda: f"({of()}.T * {known(self.matrix)})",
                lambda: f"outer({of(vector)}, {known(vector)})",
            ],
        }[len(shape)]
        options += [lambda: f"cross({known(vector)}, {of(vector)})"] * (len(shape) == self.dim - 2)
        if place == "interface":
            options += [lambda: self.across(lambda each: make(each, replace(rules, place="facet")), shape)] * 6
            return self.one_of([*options, lambda: f"project({of()}, {self.space('facet', ())})"])
        options += [lambda: f"({of(shape, smooth)}).dx({self.choice([self.axis(), f'{self.axis()}, {self.axis()}'])})"]
        options += [lambda: f"grad({of(shape[1:], smooth)})"] * 2 * bool(shape)
        options += [lambda: f"div({of(shape + vector, smooth)})"] * (len(shape) < 2)
        options += [lambda: f"curl({of(() if shape and self.dim == 2 else vector, smooth)})"] * (
            self.dim - 2 <= len(shape) < 2
        )
        host = self.choice([place, place, "cell"])
        inside = rules.deeper(place=host, differentiated=False)
        options += [lambda: f"project({of(shape, inside)}, {self.space(host, self.choice([(), shape]))})"] * 2
        options += [lambda: self.applied(make, shape, inside)] * 3
        options += [lambda: self.trace(make, shape, deeper)] * (place == "facet" and self.dim == 2)
        return self.one_of(options)

    def trace(self, make, shape, rules):
        degree = self.randint(1, 3)
        moments = f", {make(shape, rules)}" if degree > 1 else ""
        return f"continuous_trace(FacetSpace(D, {degree}), {make(shape, replace(rules, place='vertex'))}{moments})"

    def applied(self, make, shape, rules):
        """A local operator, often an earlier one, so that trial and test functions share it."""
        earlier = [operator for operator in self.operators if operator[0].place == rules.place]
        result, parameters, body = (
            self.choice(earlier) if earlier and self.random() < 0.6 else self.operator(shape, rules)
        )
        rules = replace(rules, differentiated=bool(re.search(r"grad|div|curl|\.dx|R\d", body)))
        arguments = [
            make(each.shape, replace(rules, place=each.place, depth=rules.depth - i))
            for i, each in enumerate(parameters)
        ]
        weight = self.positive(rules) if self.random() < 0.4 else "1"
        return self.reshaped(f"{result.text}({', '.join(arguments)}, {weight})", result.shape, shape)

    def operator(self, shape, outer):
        place, rules = outer.place, Rules(outer.place, min(outer.depth, 1))
        other = (
            self.choice(["facet"] * 4 + ["vertex", "edge" if self.dim == 3 else "facet"]) if place == "cell" else place
        )
        parameters = [Leaf("a", "cell", self.choice([shape, ()])), Leaf("b", other, self.choice([shape, ()]))]
        w = [Leaf("w", place, shape)]

        def load(where, left, tested, always=False):
            at = replace(rules, place=where)
            factor = self.linear(left, tested, at)
            test = self.linear(
                w, tested, replace(at, depth=self.randint(0, 1)) if place == "cell" else at.deeper(depth=0)
            )
            return f"inner({factor}, {test}) * {MEASURES[where] if always else self.measure(where)}"

        rhs = (
            f"{load(place, parameters[:1], self.choice([shape, self.vector]), True)} + {load(other, parameters, shape)}"
        )
        mean = self.linear(parameters[:1], shape, rules.deeper(depth=0))
        space, lhs, constraints = self.left_side(place, shape, mean)
        name = f"R{len(self.operators)}"
        body = ", ".join([f"{lhs} == {rhs}", *constraints])
        self.definitions.append(f"{name} = local_operator({space})(lambda r, w, a, b, k: [{body}])")
        self.operators.append((Leaf(name, place, shape), parameters, rhs))
        return self.operators[-1]

    def left_side(self, place, shape, mean):
        """A space, an invertible form on it, and its constraints. `k` is positive."""
        measure = MEASURES[place]
        kind = (
            self.choice(["mass", "mass", "stiffness", "stiffness", "rigid", "bending"]) if place == "cell" else "mass"
        )
        turn = f"({self.literal(self.vector)})"
        if kind == "mass":
            lhs, extras = f"k * inner(r, w) * {measure}", [""]
            if place == "cell":
                extras += [
                    f" + inner(r, w) * {self.choice(['dF', 'ds', 'dV', 'dx(7)'])}",
                    " + inner(grad(r), grad(w)) * dx",
                ]
                extras += [f" + (inner(dot(grad(r), {turn}), w) - inner(r, dot(grad(w), {turn}))) * dx"]
                extras += [" + inner(project(r, FacetSpace(D, 0)), w) / hF * dF"]
            extras += [f" + (r[0] * w[1] - r[1] * w[0]) * {measure}", f" - 2 * k * r[0] * w[0] * {measure}"] * (
                len(shape) == 1
            )
            extras += [f" - 2 * k * inner(r, w) * {measure}"]
            return self.space(place, shape), lhs + self.choice(extras), []
        fixed = self.choice([f"r * dx == {mean} * dx", f"r * dF == {mean} * dF", f"(2 + x[0]) * r * dx == {mean} * dV"])
        if kind == "rigid" and len(shape) == 1:
            spin = f"skew(grad(r)) * dx == skew(outer({mean}, n)) * dF"
            return self.space(place, shape, 1, False), "k * inner(sym(grad(r)), sym(grad(w))) * dx", [fixed, spin]
        if kind == "bending" and not shape:
            slope = f"grad(r) * dx == {mean} * n * dF"
            return self.space(place, shape, 2, False), "k * inner(grad(grad(r)), grad(grad(w))) * dx", [slope, fixed]
        zero_mean = self.random() < 0.2
        space = self.space(place, shape, 1, zero_mean).replace(", symmetric=True", "")
        return space, "k * inner(grad(r), grad(w)) * dx", [] if zero_mean else [fixed]

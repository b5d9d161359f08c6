"""Seeded expressions that also use calculus on facets and edges, boundaries, special spaces and complex numbers."""

from dataclasses import replace

from properties.random_expressions import MEASURES, Expressions, Leaf, Rules

CENTROIDS = {"cell": "CellCentroid(R)", "facet": "FacetCentroid(R)", "edge": "EdgeCentroid(R)"}


class Extensions(Expressions):
    def __init__(self, seed):
        super().__init__(seed)
        self.is_complex = self.random() < 0.3
        self.below = {"facet": "edge", "edge": "vertex"} if self.dim == 3 else {"facet": "vertex"}

    def space(self, place, shape, lowest=0, zero_mean=None, split=""):
        tags = ["odd", 7] if place == "cell" else ["odd", 7, "wall", 3]
        options = (f", on={self.choice(tags)!r}" if self.random() < 0.25 else "") + split
        may_be_special = not lowest and zero_mean is None and place != "vertex" and len(shape) == 1
        if not may_be_special or self.random() < 0.3:
            return super().space(place, shape, lowest, zero_mean)[:-1] + options + ")"

        def plain(degree, shape, more=""):
            start = {"cell": "CellSpace(D", "facet": "FacetSpace(D", "edge": "EntitySpace(D, 1"}[place]
            return f"{start}, {degree}, shape={shape}{more}{options})"

        k, tangential = self.randint(0, 4 - self.dim), ", tangential=True" * (place != "cell")
        parts = [
            plain(k, shape, tangential),
            f"Span({plain(k + 1, ())}, grad)",
            f"Span({plain(k, ())}, lambda q: (x - {CENTROIDS[place]}) * q)",
        ]
        if place == "cell":
            parts.append(f"Span({plain(k + 1, shape if self.dim == 3 else ())}, curl)")
        elif place == "facet":
            parts.append(f"Span({plain(k, ())}, lambda q: q * n)")
        return f"({' + '.join(self.sample(parts, 1 if split else self.randint(1, 2)))})"

    def field_space(self, place, shape, lowest):
        split = f", split={self.choice(['wall', 3])!r}" if place == "facet" and self.random() < 0.3 else ""
        return self.space(place, shape, lowest * (self.random() < 0.5), split=split)

    def measure(self, place):
        if place in ("facet", "edge", "vertex") and self.random() < 0.25:
            options = [f"{MEASURES[place]}({tags})" for tags in ("'odd'", "7", "(7, 'wall')")]
            return self.choice(options + ["dx('even').boundary"] * (place == "facet"))
        return super().measure(place)

    def direction(self, place):
        options = [CENTROIDS["cell"]] + [CENTROIDS.get(place, "x")]
        options += ["OrientedNormal(R)"] * 2 * (place == "facet")
        options += ["OrientedTangent(R)", "(EdgeLength(R) * x)"] * (self.below.get(place) == "vertex")
        return self.choice(options)

    def known(self, shape, rules):
        if rules.depth <= 0 and rules.place != "interface" and self.random() < 0.25:
            return self.reshaped(self.direction(rules.place), self.vector, shape)
        return super().known(shape, rules)

    def linear(self, leaves, shape, rules):
        text = super().linear(leaves, shape, rules)
        if not self.is_complex or rules.place == "interface" or self.random() < 0.7:
            return text
        if "z" not in self.data:
            self.data["z"] = (), self.choice(["number", "cells", "sympy", "tagged sympy"])
            self.definitions.append("z = Coefficient(D, 'z')")
        return f"({self.choice(['(0 * z + 1j)', '(z + 0.5 - 2j)', 'z', 'conj(z)', 'real(z)', 'imag(z)'])} * {text})"

    def combination(self, make, shape, rules):
        if rules.place not in self.below or self.random() < 0.6:
            return super().combination(make, shape, rules)
        smooth = rules.deeper(differentiated=True)
        options = [lambda: f"({make(shape, smooth)}).dx({self.axis()})"]
        options += [lambda: f"grad({make(shape[1:], smooth)})"] * bool(shape)
        options += [lambda: f"div({make(shape + self.vector, smooth)})"] * (len(shape) < 2)
        options += [lambda: f"curl({make(self.vector, smooth)})"] * (len(shape) == self.dim - 2)
        options += [lambda: self.applied(make, shape, rules.deeper(differentiated=False))] * 2
        options += [lambda: self.trace(make, shape, rules.deeper())] * (rules.place == "edge")
        return self.one_of(options)

    def trace(self, make, shape, rules):
        return (
            super()
            .trace(make, shape, rules)
            .replace("continuous_trace(FacetSpace(D", "continuous_trace(EntitySpace(D, 1")
        )

    def operator(self, shape, outer):
        place = outer.place
        if place not in self.below or self.random() < 0.3:
            return super().operator(shape, outer)
        parameters = [Leaf("a", place, shape), Leaf("b", self.below[place], shape)]
        m, space = MEASURES[place], self.space(place, shape, 1, False).replace(", symmetric=True", "")
        rhs = f"inner(b, dot(grad(w), Conormal(R))) * {m}.boundary + inner(grad(a), grad(w)) * {m}"
        body = self.choice(
            [
                f"k * inner(grad(r), grad(w)) * {m} == {rhs}, r * {m}.boundary == b * {m}.boundary",
                f"inner(r, w) * {m} + k * inner(r - b, w) * {m}.boundary == {rhs}",
            ]
        )
        name = f"R{len(self.operators)}"
        self.definitions.append(f"{name} = local_operator({space})(lambda r, w, a, b, k: [{body}])")
        self.operators.append((Leaf(name, place, shape), parameters, rhs))
        return self.operators[-1]

    def left_side(self, place, shape, mean):
        space, lhs, constraints = super().left_side(place, shape, mean)
        return space, lhs.replace("k * inner(", "k * inner((1 + 0.5j) * ", int(self.is_complex)), constraints

    def on_boundary(self, leaves, shape, place, state):
        """What is linear in the leaves, on the boundary of each facet, edge or interior facet."""
        lower = self.below["facet" if place == "interface" else place]
        rules = Rules(place, self.randint(0, 2), state)
        options = [lambda: self.linear(leaves, shape, rules)] * 2
        options += [lambda: f"project({self.linear(leaves, shape, rules)}, {Expressions.space(self, lower, ())})"]
        if place != "interface":
            options += [lambda: self.linear(leaves, shape, replace(rules, place=lower))] * 2
        options += [
            lambda leaf=leaf: self.reshaped(leaf.text, leaf.shape, shape) for leaf in leaves if leaf.place == lower
        ]
        factor = self.choice(["1", f"dot(Conormal(R), {self.literal(self.vector)})", "dot(Conormal(R), x)"])
        return f"({factor} * {self.one_of(options)})"

    def further_terms(self, trial, test, state):
        lines = []
        for _ in range(self.randint(1, 2)):
            place, shape = self.choice([*self.below, "facet", "interface"]), self.choice([(), self.vector])
            measure = self.measure(place).replace("dx('even').boundary", "dF('even')") + ".boundary"
            u, v, output = (self.on_boundary(leaves, shape, place, state) for leaves in (trial, test, trial))
            lines += [
                f"terms += [0.03 * inner({u}, {v}) * {measure}]",
                f"outputs['rim {len(lines)}'] = {output} * {measure}",
            ]
        return lines

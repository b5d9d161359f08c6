"""Seeded problems, as text that both hybridc and the dense evaluation run."""

from dataclasses import dataclass, field, replace

from properties.random_expressions import MEASURES, Expressions, Leaf, Rules

PREAMBLE = """\
x, n, sigma = SpatialCoordinate(R), FacetNormal(R), Constant(R, "sigma")
h, hF, volume, area = CellDiameter(R), FacetDiameter(R), CellVolume(R), FacetArea(R)
terms, energy, mass, bcs, outputs, keep = [], [], [], [], {}, []"""


@dataclass
class Recipe:
    """The residual is the sum of `terms` and of the derivative of `energy`. With `mass`, it is an eigenproblem.

    The fields are u0, u1, ... `bcs` holds (name, value, tags, component), and an output's name starts with its place.
    """

    dim: int
    spaces: list
    lines: list
    data: dict = field(default_factory=dict)
    nonlinear: bool = False
    is_complex: bool = False  # then D is a complex domain; R is always a real one

    @property
    def text(self):
        trial, test = ("".join(f"{letter}{i}, " for i in range(len(self.spaces))) for letter in "uv")
        members = ", ".join(f"u{i}={space}" for i, space in enumerate(self.spaces))
        domains = f"R = Domain({self.dim})\nD = " + (f"Domain({self.dim}, complex)" if self.is_complex else "R")
        functions = f"U = MixedSpace({members})\n({trial}), ({test}) = TrialFunctions(U), TestFunctions(U)"
        return "\n".join([domains, PREAMBLE, functions, *self.lines])


def _fields(make):
    places = ["cell"] + make.choices(["facet"] * 5 + ["cell"] * 3 + ["vertex", "edge", "global"], k=make.randint(0, 3))
    make.shuffle(places)
    spaces, leaves = [], []
    for index, place in enumerate(places):
        place, shape = "facet" if (place, make.dim) == ("edge", 2) else place, make.shape()
        if place == "global":
            spaces.append(
                make.choice([f"GlobalSpace(D, shape={shape})", f"PatchSpace(D, {make.randint(1, 2)}, {shape})"])
            )
        else:
            spaces.append(make.field_space(place, shape, lowest=int(place == "cell" and make.random() < 0.8)))
        leaves.append(Leaf(f"@{index}", place, shape, "split" in spaces[-1]))
    return spaces, leaves


def random_recipe(seed, generator=Expressions):
    make = generator(seed)
    spaces, leaves = _fields(make)
    kind = make.choice(["general"] * 3 + ["symmetric"] * 2 + ["nonlinear"] * 2 + ["energy"])
    kind = "general" if make.is_complex and kind != "symmetric" else kind
    trial, test = (tuple(replace(f, text=f.text.replace("@", role)) for f in leaves) for role in "uv")
    places = ["cell", "cell", "facet", "facet"] + [leaf.place for leaf in leaves if leaf.place != "global"]
    places += make.choice([[], [], ["interface"] * 3, ["vertex", "edge" if make.dim == 3 else "facet"]])
    state = trial if kind in ("nonlinear", "energy") else ()
    lines = []
    for u, v in zip(trial, test):
        measure = MEASURES.get(u.place, "dx")
        weight = make.choice(["3", "5", "3 / h"] + ["(-4)"] * (make.random() < 0.3))
        lines.append(f"terms += [{weight} * inner({u.text}, {v.text}) * {measure}]  # regular")
        load = make.known(u.shape, Rules(u.place.replace("global", "cell"), 0))
        lines.append(f"terms += [inner({load}, {v.text}) * {measure}]")
    for _ in range(make.randint(2, 4)):
        place, shape = make.choice(places), make.shape()
        left, right = (Rules(place, make.choice([0, 1, 1, 2, 2, 3 - len(shape)]), state) for _ in range(2))
        if kind == "energy":
            density = f"inner({make.linear(trial, shape, left)}, {make.known(shape, Rules(place, 1, state))})"
            lines.append(f"energy += [0.1 * {density} * {make.measure(place)}]")
            continue
        if kind == "symmetric":
            both = make.linear(leaves, shape, left)
            product = f"{make.positive(Rules(place, 0))} * inner({both.replace('@', 'u')}, {both.replace('@', 'v')})"
        else:
            first = make.known(shape, left) if state and make.random() < 0.5 else make.linear(trial, shape, left)
            product = f"inner({first}, {make.linear(test, shape, right)})"
        lines.append(f"terms += [0.1 * {product} * {make.measure(place)}]")
    place, shape = make.choice(places), make.shape()
    load = f"inner({make.known(shape, Rules(place, 2))}, {make.linear(test, shape, Rules(place, 1))})"
    lines.append(f"terms += [{load} * {make.measure(place)}]")
    lines += make.further_terms(trial, test, state)
    for u in trial:
        if u.place == "cell" and make.random() < 0.25:
            lines.append(f"keep += [{u.text!r}]")
        for _ in range(make.choice([0, 1, 1, 2]) * (u.place not in ("cell", "global"))):
            lines.append(_condition(make, u, spaces[trial.index(u)]))
    for index in range(3):
        place = make.choice(places)
        lines.append(f"outputs['{place} {index}'] = {_output(make, trial, place)}")
    return Recipe(make.dim, spaces, make.definitions + lines, make.data, bool(state), make.is_complex)


def _condition(make, u, space):
    component = make.axis() if len(u.shape) == 1 and make.random() < 0.6 else None
    component = None if "Span" in space or "tangential" in space else component
    shape = u.shape if component is None else ()
    # Several cells meet at an edge or a vertex, so a value there must not depend on the cell.
    value = (
        make.known(shape, Rules("facet", 1)) if u.place == "facet" else make.reshaped("(x[0] * x)", make.vector, shape)
    )
    value = f"sym({value})" if "symmetric" in space else value
    return f"bcs += [({u.text!r}, {value}, {make.choice(['near', 'far', 'boundary'])!r}, {component})]"


def _output(make, trial, place):
    shape = make.shape()
    value = make.linear(trial, shape, Rules(place, make.randint(0, 2)))
    if make.random() < 0.4:
        value = f"{make.linear(trial, (), Rules(place, 0))} * {value}"
    if place not in ("cell", "facet") or make.random() < 0.4:
        return f"{value} * {make.measure(place)}"
    if make.random() < 0.4:
        inside = make.linear(trial, (), Rules(place, 1))
        value = f"{make.choice(['atan', 'tanh', 'sin' if make.is_complex else 'abs'])}(0.1 * {inside}) * {value}"
    return value


def random_eigenproblem(seed):
    """Symmetric and positive, in 2D, where dense matrices are cheap."""
    make = Expressions(seed, dim=2)
    make.transcendental = False
    spaces, leaves = _fields(make)
    lines = []
    for leaf in leaves:
        square = (
            f"inner({leaf.text.replace('@', 'u')}, {leaf.text.replace('@', 'v')}) * {MEASURES.get(leaf.place, 'dx')}"
        )
        lines.append(f"terms += [(3 + x[1]) * {square}]  # regular")
        if leaf.place == "cell" or make.random() < 0.3:
            lines.append(f"mass += [(2 + sigma) * {square}]  # regular")
        if leaf.place in ("facet", "vertex") and make.random() < 0.5:
            lines.append(f"bcs += [({leaf.text.replace('@', 'u')!r}, 0 * {make.literal(leaf.shape)}, 'near', None)]")
    for form in ("terms", "terms", make.choice(["terms", "mass"])):
        place = make.choice(["cell", "facet", "facet", "interface"])
        both = make.linear(leaves, make.choice([(), make.vector]), Rules(place, 1))
        lines.append(f"{form} += [inner({both.replace('@', 'u')}, {both.replace('@', 'v')}) * {make.measure(place)}]")
    return Recipe(2, spaces, make.definitions + lines, make.data)

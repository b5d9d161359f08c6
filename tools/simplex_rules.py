"""Search for small, fully symmetric quadrature rules with positive weights and interior points.

    python tools/simplex_rules.py DIM DEGREE... [--solves N] [--seed S]

A rule that beats the stored one replaces it in hybridc_runtime/quadrature/symmetric_rules.json.

A rule of degree d is exact if it integrates the Bernstein polynomials of degree d. These are
homogeneous, so a point's weight can be absorbed into the scale of its barycentric coordinates, and
the unknowns are just the logarithms of each orbit's distinct coordinates. The search starts from
too many orbits and keeps dropping, merging or exchanging them while the equations can still be met.
"""

import argparse
import json
from fractions import Fraction
from itertools import product
from math import comb, factorial, prod
from pathlib import Path

import numpy as np

TABLE = Path(__file__).resolve().parents[1] / "runtime/hybridc_runtime/quadrature/symmetric_rules.json"
KINDS = {2: [(3,), (2, 1), (1, 1, 1)], 3: [(4,), (3, 1), (2, 2), (2, 1, 1), (1, 1, 1, 1)]}
MARGIN = 2e-4  # the least barycentric coordinate allowed

Orbit = tuple[tuple[int, ...], np.ndarray]  # how often each distinct coordinate occurs, and its logarithm


def multinomial(parts: tuple[int, ...]) -> int:
    return factorial(sum(parts)) // prod(map(factorial, parts))


def count_points(orbits: list[Orbit]) -> int:
    return sum(multinomial(kind) for kind, _ in orbits)


class Equations:
    """The moment equations, one for each class of Bernstein polynomials under permutation."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.powers = [p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree]
        classes = sorted({tuple(sorted(p)) for p in self.powers})
        self.members = np.array([[tuple(sorted(p)) == c for p in self.powers] for c in classes])
        self.factors = np.array([multinomial(p) for p in self.powers], float)
        # Measuring the residual in the inverse Gram matrix makes it an L2 norm, and the search well scaled.
        table = np.array(self.powers)
        factorials = np.array([factorial(n) for n in range(2 * degree + 1)], float)
        gram = factorials[table[:, None] + table].prod(axis=2) * factorial(dim) / factorial(2 * degree + dim)
        classes_sum = self.members * self.factors
        self.whiten = np.linalg.inv(np.linalg.cholesky(classes_sum @ gram @ classes_sum.T))
        self.matrix = self.whiten @ classes_sum
        self.target = self.whiten @ self.members.sum(axis=1) / comb(degree + dim, dim)
        self.exponents = {kind: np.add.reduceat(table, np.cumsum((0, *kind[:-1])), axis=1) for kind in KINDS[dim]}
        self.solves = 0

    def layout(self, orbits: list[Orbit]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unknown's exponents and orbit, and each orbit's first unknown."""
        sizes = [len(kind) for kind, _ in orbits]
        exponents = np.hstack([self.exponents[kind] for kind, _ in orbits]).astype(float)
        return exponents, np.repeat(np.arange(len(orbits)), sizes), np.cumsum([0, *sizes[:-1]])

    def solve(self, orbits: list[Orbit]) -> list[Orbit] | None:
        """Levenberg-Marquardt from the given orbits."""
        if sum(len(kind) for kind, _ in orbits) < len(self.target):
            return None
        self.solves += 1
        exponents, owner, starts = self.layout(orbits)
        logs = np.concatenate([values for _, values in orbits])
        select = np.eye(len(orbits))[owner]

        def evaluate(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            terms = np.exp(exponents @ (logs[:, None] * select))
            return terms, self.matrix @ terms.sum(axis=1) - self.target

        terms, residual = evaluate(logs)
        damping, checkpoint = 1.0, np.inf
        for iteration in range(300):
            error = residual @ residual
            if error < 1e-18:
                found = [(kind, values) for (kind, _), values in zip(orbits, np.split(logs, starts[1:]))]
                return found if all(self.is_sound(orbit) for orbit in found) else None
            if iteration % 15 == 0:
                if error > 0.8 * checkpoint:
                    break
                checkpoint = error
            jacobian = self.matrix @ (terms[:, owner] * exponents)
            normal = jacobian @ jacobian.T + (damping * error + 1e-14) * np.eye(len(residual))
            trial = logs - np.clip(jacobian.T @ np.linalg.solve(normal, residual), -1, 1)
            trial_terms, trial_residual = evaluate(trial)
            if trial_residual @ trial_residual < error:
                logs, terms, residual, damping = trial, trial_terms, trial_residual, damping / 2
            else:
                damping *= 5
        return None

    def is_sound(self, orbit: Orbit) -> bool:
        values = np.exp(orbit[1])
        scale = values @ orbit[0]
        return values.min() > MARGIN * scale and scale**self.degree > 1e-6

    def random_orbit(self, kind: tuple[int, ...], weight: float, rng: np.random.Generator) -> Orbit:
        values = rng.dirichlet(np.full(len(kind), 0.7)) + 0.02
        return kind, np.log(values / (values @ kind) * weight ** (1 / self.degree))

    def polish(self, orbits: list[Orbit]) -> list[list[float]]:
        """Rows [weight of each point, barycentric coordinates...], by Newton's method with exact residuals."""
        exponents, owner, starts = self.layout(orbits)
        values = np.array([Fraction(v) for _, logs in orbits for v in np.exp(logs)])
        mean = Fraction(1, comb(self.degree + self.dim, self.dim))
        for _ in range(3):
            terms = np.multiply.reduceat(values ** exponents.astype(int).astype(object), starts, axis=1)
            errors = terms.sum(axis=1) * [multinomial(p) for p in self.powers] - mean
            residual = self.whiten @ np.array([errors[row].sum() for row in self.members], float)
            jacobian = self.matrix @ (terms.astype(float)[:, owner] * exponents)
            step = np.linalg.lstsq(jacobian, residual, rcond=1e-10)[0]
            values = np.array([Fraction(round(v * (1 - Fraction(s)) * 2**100), 2**100) for v, s in zip(values, step)])
        if np.abs(residual).max() > 1e-17:
            raise SystemExit("The rule found does not converge to an exact one. Try another seed.")
        rows = []
        for (kind, _), distinct in zip(orbits, np.split(values, starts[1:])):
            coordinates = np.repeat(distinct, kind)
            scale = coordinates.sum()
            rows.append([float(scale**self.degree / multinomial(kind)), *sorted(map(float, coordinates / scale))])
        return sorted(rows)


def merged(orbit: Orbit) -> Orbit:
    """The orbit with its two closest coordinates made equal."""
    kind, logs = orbit
    order = np.argsort(logs)
    closest = np.argmin(np.diff(np.exp(logs[order])))
    a, b = order[closest], order[closest + 1]
    parts = [(kind[i], logs[i]) for i in range(len(kind)) if i not in (a, b)]
    parts = sorted([*parts, (kind[a] + kind[b], (logs[a] + logs[b]) / 2)], reverse=True)
    return tuple(count for count, _ in parts), np.array([value for _, value in parts])


def search(equations: Equations, solves: int, rng: np.random.Generator) -> list[Orbit] | None:
    kinds, unknowns = KINDS[equations.dim], len(equations.target)
    best = current = None
    idle = 0
    while equations.solves < solves:
        if current is None or idle > 300:
            drawn = [kinds[i] for i in rng.integers(1, len(kinds), unknowns + 1)]
            current, idle = equations.solve([equations.random_orbit(k, 1 / len(drawn), rng) for k in drawn]), 0
            continue
        trial = [current[i] for i in rng.permutation(len(current))]
        for _ in range(min(len(trial), rng.integers(1, 3))):
            orbit = trial.pop(0)
            if len(orbit[0]) > 1 and rng.random() < 0.4:
                trial.append(merged(orbit))
        for index in rng.integers(0, len(kinds), rng.integers(0, 3)):
            trial.append(equations.random_orbit(kinds[index], 0.2 / len(current), rng))
        # Now and then a step uphill leads out of a dead end.
        allowance = rng.exponential(equations.dim - 1) if idle > 30 else 0
        if count_points(trial) > count_points(current) + allowance:
            continue
        idle += sum(len(kind) for kind, _ in trial) >= unknowns
        found = equations.solve(trial)
        if found is not None:
            current = found
            if best is None or count_points(found) < count_points(best):
                best, idle = found, 0
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dim", type=int, choices=sorted(KINDS))
    parser.add_argument("degrees", type=int, nargs="+")
    parser.add_argument("--solves", type=int, default=1000, help="nonlinear solves to spend on each degree")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for degree in arguments.degrees:
        equations = Equations(arguments.dim, degree)
        orbits = search(equations, arguments.solves, np.random.default_rng(arguments.seed))
        rules = json.loads(TABLE.read_text())["rules"] if TABLE.exists() else []
        table = {(rule["dim"], rule["degree"]): rule for rule in rules}
        stored = table.get((arguments.dim, degree), {"points": np.inf})["points"]
        points = count_points(orbits) if orbits else np.inf
        print(f"degree {degree}: found {points} points, stored {stored}", flush=True)
        if orbits and points < stored:
            rule = {"dim": arguments.dim, "degree": degree, "points": points, "orbits": equations.polish(orbits)}
            table[arguments.dim, degree] = rule
            lines = ",\n".join(json.dumps(table[key]).replace("], [", "],\n  [") for key in sorted(table))
            TABLE.write_text(f'{{"version": 1, "rules": [\n{lines}\n]}}\n')


if __name__ == "__main__":
    main()

"""Check on a sample cell that local problems have exactly one solution."""

from __future__ import annotations

import numpy as np

from hybridc.ir.bases import Source
from hybridc.ir.matrices import FIRST, NOTHING, Dofs, Interval, Matrix
from hybridc.ir.sample_cell import SampleCell, equilibration
from hybridc.language.location import form_error
from hybridc.language.terminals import Application

_RANK_TOLERANCE = 1e-13
_ANGLE_TOLERANCE = 1e-8


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows."""
    down, across = equilibration(matrix)
    _, strengths, directions = np.linalg.svd(down * matrix * across)
    return np.linalg.qr((directions[strengths <= _RANK_TOLERANCE * strengths[0]] * across).T)[0].T


def undetermined_fields(cell: SampleCell, blocks: dict[tuple[Dofs, Dofs], Matrix], condensed: list[Dofs]) -> list[str]:
    """The condensed fields that their own block leaves free.

    A kernel cannot tell a row of rounding errors from a row in small units, so this is settled beforehand.
    """
    matrix = np.block([[cell.value(blocks.get((a, b), NOTHING), a.span, b.span) for b in condensed] for a in condensed])
    if not np.isfinite(matrix).all():
        return []
    names = np.array([dofs.unknown.name for dofs in condensed for _ in range(len(dofs.span))], dtype=object)
    return list(dict.fromkeys(names[np.abs(_null_space(matrix)).max(axis=0, initial=0) > _ANGLE_TOLERANCE]))


def independent_constraints(
    cell: SampleCell,
    operator: Application,
    size: int,
    matrix: Matrix,
    constraints: list[Matrix],
    values: list[dict[Source, Matrix]],
) -> list[int]:
    """The constraints to keep. A tensor-valued one may repeat itself, as a skew part does."""
    span = Interval(0, size)
    free = _null_space(cell.value(matrix, span, span))
    rows = np.array([cell.value(row, FIRST, span)[0] for row in constraints]).reshape(-1, len(span))
    sides = _right_sides(cell, values)
    subject = f"The local operator {operator.name}"
    kept: list[int] = []
    for index, row in enumerate(rows):
        weights = np.linalg.lstsq(rows[kept].T, row, rcond=None)[0] if kept else np.zeros(0)
        if np.linalg.norm(row - weights @ rows[kept]) > _ANGLE_TOLERANCE * np.linalg.norm(row):
            kept.append(index)
        elif np.linalg.norm(sides[index] - weights @ sides[kept]) > _ANGLE_TOLERANCE * np.linalg.norm(sides):
            raise form_error(
                f"{subject} has one constraint too many: its constraints contradict each other. "
                "Remove one, or give both sides of a tensor-valued one the same symmetry.",
                operator.location,
            )
    if len(kept) > len(free):
        raise form_error(
            f"{subject} has {_plural(len(kept) - len(free), 'constraint')} too many: its equation leaves "
            f"{_plural(len(free), 'function')} free, and there are {_plural(len(kept), 'scalar constraint')}. "
            "Remove the extra ones.",
            operator.location,
        )
    action = (rows[kept] / np.linalg.norm(rows[kept], axis=1, keepdims=True)) @ free.T
    missing = len(free) - (int(np.linalg.matrix_rank(action, _ANGLE_TOLERANCE)) if kept else 0)
    if missing:
        raise form_error(
            f"{subject} is singular: it lacks {_plural(missing, 'constraint')} for the functions that its equation "
            "leaves free. Add an equation without the test function, such as r * dx == uT * dx to fix the mean.",
            operator.location,
        )
    return kept


def _right_sides(cell: SampleCell, values: list[dict[Source, Matrix]]) -> np.ndarray:
    """One row for each constraint, with the columns of all sources side by side."""
    spans: dict[Source, Interval] = {}
    for source, matrix in (pair for columns in values for pair in columns.items()):
        spans[source] = spans.get(source, matrix.columns) | matrix.columns
    parts = [
        [cell.value(columns.get(source, NOTHING), FIRST, span) for columns in values] for source, span in spans.items()
    ]
    return np.hstack([np.zeros((len(values), 1)), *map(np.vstack, parts)])

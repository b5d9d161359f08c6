"""Check on a sample cell that a local operator's constraints fix exactly what its equation leaves free."""

from __future__ import annotations

import numpy as np

from hybridc.ir.bases import Source
from hybridc.ir.matrices import FIRST, NOTHING, Matrix, Span
from hybridc.ir.sample_cell import SampleCell
from hybridc.language.location import form_error
from hybridc.language.terminals import Application

_RANK_TOLERANCE = 1e-13
_ANGLE_TOLERANCE = 1e-8


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def independent_constraints(
    operator: Application, matrix: Matrix, constraints: list[Matrix], values: list[dict[Source, Matrix]]
) -> list[int]:
    """The constraints to keep. A tensor-valued one may repeat itself, as a skew part does."""
    cell = SampleCell(operator.space.dim)
    span = Span(0, len(operator.space.modes) * operator.space.components)
    _, strengths, directions = np.linalg.svd(cell.value(matrix, span, span))
    free = directions[strengths <= _RANK_TOLERANCE * strengths[0]]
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
    spans: dict[Source, Span] = {}
    for source, matrix in (pair for columns in values for pair in columns.items()):
        spans[source] = spans.get(source, matrix.columns) | matrix.columns
    parts = [
        [cell.value(columns.get(source, NOTHING), FIRST, span) for columns in values] for source, span in spans.items()
    ]
    return np.hstack([np.zeros((len(values), 1)), *map(np.vstack, parts)])

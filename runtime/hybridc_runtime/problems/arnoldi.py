"""Arnoldi's method with a band of start vectors, one vector at a time (Ruhe, Math. Comp. 33, 1979).

One chain of Krylov vectors sees one copy of a multiple eigenvalue. Here a new chain can be started at any time, and
each step extends the chain that holds most of the wanted residuals.

The basis V is orthonormal and T V = V H, so the eigenpairs of the small matrix H give those of T. A process holds its
own entries of each vector, and all of H. Every inner product is summed by the layout, so every method is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.layout import RowLayout

_BREAKDOWN = 1e-13  # a new direction this short, beside the operator's norm, is rounding error
_ZERO_VALUE = 10 * _BREAKDOWN  # a Ritz value this small, beside that norm, stands for an infinite eigenvalue
_NEGATIVE_SQUARE = 1e-16  # beside the square of what was taken out; rounding leaves the square of this
_HERMITIAN_SKEW = 1e-10  # beside the norm; neglecting it changes the pairs by less than their tolerance
_RUINOUS_SKEW = 1e-4  # in an operator that is known to be Hermitian, this shows that the solves are noise
_DEPENDENT = 1e-10  # unit vectors with a singular value below this span one dimension less


class Indefinite(Exception):
    """The weight is no inner product."""


class KrylovOperator(Protocol):
    """T, which reads a vector only at `support`. There the inner product is y^H weigh(x)."""

    support: np.ndarray | slice
    size: int  # of this process's part of a vector
    dtype: np.dtype
    layout: RowLayout

    @property
    def is_hermitian(self) -> bool:
        """Whether T is known to be, in that inner product."""

    def weigh(self, x: np.ndarray) -> np.ndarray: ...

    def apply(self, x: np.ndarray, weighed: np.ndarray) -> np.ndarray: ...


class Ritz(NamedTuple):
    values: np.ndarray
    weights: np.ndarray  # a column for each, over the basis vectors that T was applied to
    residuals: np.ndarray  # a row for each chain, relative to the values
    is_hermitian: bool


class Arnoldi:
    """The rows of `_basis` are orthonormal: first `done` that T was applied to, then the open end of each chain.

    T basis[j] = sum of matrix[i, j] basis[i]. The images are kept whole, as eigenvectors made of them have none of
    the drift that a semi-definite inner product cannot see.
    """

    def __init__(self, operator: KrylovOperator, capacity: int) -> None:
        self.operator = operator
        self.capacity = capacity
        self.done = 0
        self.chains = 0
        self._layout = operator.layout
        self._random = operator.layout.random()
        length = len(np.empty(operator.size, bool)[operator.support])
        self._dimension = operator.layout.sum(length)
        self._basis, self._weighed = np.empty((2, capacity + 1, length), operator.dtype)
        self._images = np.empty((capacity + 1, operator.size), operator.dtype)
        self._matrix = np.zeros((capacity + 1, capacity + 1), operator.dtype)
        self._norm = 0.0  # of T, from below

    def start_chain(self, x: np.ndarray | None = None) -> bool:
        """From x, or from T of a random vector outside the basis. False if that holds nothing new."""
        if x is not None:
            return bool(self._append(x, 1.0)[-1])
        x = self._random.standard_normal(self._basis.shape[1:]).astype(self.operator.dtype)
        _, x, weighed, length = self._orthogonalised(x)
        if not length or self.done + self.chains >= self._dimension:
            return False
        return bool(self._append(self.operator.apply(x / length, weighed / length)[self.operator.support].copy())[-1])

    def extend(self, chain: int) -> None:
        """Apply T to the end of a chain. The new end comes last, unless the chain has run dry."""
        here, there = self.done, self.done + chain
        if chain:
            for rows in (self._basis, self._weighed, self._matrix):
                rows[[here, there]] = rows[[there, here]]
        self._images[here] = self.operator.apply(self._basis[here], self._weighed[here])
        column = self._append(self._images[here][self.operator.support].copy())
        self._matrix[: len(column), here] = column
        self.done, self.chains = here + 1, self.chains - 1

    def _append(self, x: np.ndarray, size: float = 0.0) -> np.ndarray:
        """Add what is new in x to the basis, and return its coefficients. Unless it has a size, x is an image."""
        coefficients, x, weighed, length = self._orthogonalised(x)
        if not size:
            size = self._norm = max(self._norm, length, np.abs(coefficients).max(initial=0))
        if length <= _BREAKDOWN * size:
            return np.append(coefficients, 0)
        np.divide(x, length, out=self._basis[len(coefficients)])
        np.divide(weighed, length, out=self._weighed[len(coefficients)])
        self.chains += 1
        return np.append(coefficients, length)

    def _orthogonalised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Gram-Schmidt, repeated while it cancels much. A Hermitian T adds little but the last few vectors, so
        they go first, and one pass over the whole basis is then enough."""
        count = self.done + self.chains
        coefficients = np.zeros(count, x.dtype)
        for attempt, first in enumerate((max(0, count - 2 * self.chains - 1), 0, 0, 0)):
            parts = self._layout.sum(self._weighed[first:count] @ x.conj()).conj()
            x -= parts @ self._basis[first:count]
            coefficients[first:] += parts
            if attempt:
                weighed = self.operator.weigh(x)
                square = self._layout.sum(np.vdot(x, weighed).real)
                if square > np.vdot(parts, parts).real:
                    return coefficients, x, weighed, float(np.sqrt(square))
        if square < -_NEGATIVE_SQUARE * np.vdot(coefficients, coefficients).real:
            raise Indefinite
        return coefficients, x, weighed, 0.0

    def ritz(self) -> Ritz:
        """The eigenpairs of T within the basis, with the residuals that the recurrence predicts."""
        square = self._matrix[: self.done, : self.done]
        skew = np.abs(square - square.conj().T).max(initial=0)
        if self.operator.is_hermitian and skew > _RUINOUS_SKEW * self._norm:
            raise SolveError(
                "The linear solves are too inaccurate for eigenvalues. Try another shift or linear_solver."
            )
        is_hermitian = self.operator.is_hermitian or bool(skew <= _HERMITIAN_SKEW * self._norm)
        values, weights = self._layout.common(np.linalg.eigh(square) if is_hermitian else np.linalg.eig(square))
        is_finite = np.abs(values) > _ZERO_VALUE * self._norm
        values, weights = values[is_finite], weights[:, is_finite]
        ends = self._matrix[self.done : self.done + self.chains, : self.done]
        return Ritz(values, weights, np.abs(ends @ weights / values), is_hermitian)

    def outside(self, weights: np.ndarray, steps: int) -> Arnoldi:
        """A new iteration that stays orthogonal to these Ritz vectors."""
        if np.iscomplexobj(weights) and self.operator.dtype.kind != "c":
            weights = np.hstack([weights.real, weights.imag])
        axes, sizes, _ = self._layout.common(np.linalg.svd(weights, full_matrices=False))
        axes = axes[:, sizes > _DEPENDENT].T.copy()
        other = Arnoldi(self.operator, len(axes) + steps + 1)
        np.matmul(axes, self._basis[: self.done], out=other._basis[: len(axes)])
        np.matmul(axes, self._weighed[: self.done], out=other._weighed[: len(axes)])
        other.done, other._norm, other._random = len(axes), self._norm, self._random
        return other

    def chain_since(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The Hessenberg matrix of the only chain, and the lengths of its steps."""
        block = self._matrix[first : self.done + 1, first : self.done]
        return block[:-1], np.abs(np.diag(block, -1))

    def combination(self, first: int, weights: np.ndarray) -> np.ndarray:
        """Of the basis vectors from `first` on. It is real if T is."""
        weights = weights if self.operator.dtype.kind == "c" else weights.real + weights.imag
        return weights @ self._basis[first : self.done]

    def vectors(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Ritz vectors after one more application of T, as rows."""
        return (weights / values).T @ self._images[: self.done]

    def restart(self, count: int, distance: Callable[[np.ndarray], np.ndarray]) -> None:
        """Stewart's Krylov-Schur restart: keep the invariant subspace of `count` or more Ritz values, those of least
        `distance`."""
        from scipy.linalg import schur

        done, chains, matrix = self.done, self.chains, self._matrix
        square = matrix[:done, :done]
        with np.errstate(all="ignore"):  # a Ritz value may be zero
            nearness = np.sort(np.nan_to_num(1 / distance(np.linalg.eigvals(square))))[::-1]
            nearness = nearness[count - 1 : (count + done) // 2 + 1]
            widest = np.argmin(nearness[1:] / np.maximum(nearness[:-1], np.finfo(float).tiny))  # cut in a gap
            cut = 2 / (nearness[widest] + nearness[widest + 1])
            ordered = schur(square, sort=lambda a, b=0.0: bool(distance(np.array(a + 1j * b)) < cut))
        form, axes, kept = self._layout.common(ordered)
        ends = matrix[done : done + chains, :done] @ axes[:, :kept]
        matrix[:] = 0
        matrix[:kept, :kept], matrix[kept : kept + chains, :kept] = form[:kept, :kept], ends
        for rows in (self._basis, self._weighed, self._images):
            rows[:kept] = axes[:, :kept].T @ rows[:done]
            rows[kept : kept + chains] = rows[done : done + chains]
        self.done = kept

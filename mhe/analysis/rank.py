"""Observability ranks that do not depend on units or on the spread of the time constants.

Each matrix is built with an estimate of its error, entry by entry. Rows and columns are scaled to make
the errors alike, and a singular value counts if it exceeds the norm of the errors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arrival_cost.roots import Array

from ..arguments import listed

# The relative error assumed in each entry of a Jacobian: some hundreds of roundings.
ROUNDING = 1e-13
_GOLDEN = (np.sqrt(5) - 1) / 2


class Hidden(NamedTuple):
    """A rank, a sparse basis (in rows) of what is not seen, and the weakest seen direction over the error."""

    rank: int
    directions: Array
    margin: float

    def or_better(self, other: Hidden) -> Hidden:
        """Whichever proves the higher rank, or the same one more clearly."""
        return max(self, other, key=lambda found: (found.rank, found.margin))


def hidden(matrix: Array, error: Array) -> Hidden:
    """What ``matrix`` does not see, where each entry is uncertain by that of ``error``."""
    kept = error.any(axis=1)
    best = Hidden(0, np.eye(matrix.shape[1]), 0.0)
    # Any subset of the rows proves a rank. Rows that are mostly error can mask a column, so they go in turn.
    for least in (1e1, 1e1, 1e3, 1e3, 1e6, 1e6, np.inf):
        if not kept.any() or best.rank == matrix.shape[1]:
            break
        matrix, error = matrix[kept], error[kept]
        found, quality = _judged(matrix, error)
        best, kept = best.or_better(found), quality > least
    return best


def _judged(matrix: Array, error: Array) -> tuple[Hidden, Array]:
    """What is hidden, and how far each row stands above its error."""
    n, used = matrix.shape[1], error.any(axis=0)
    left, right = _equilibrium(error[:, used])
    matrix, error = (left * part[:, used] * right for part in (matrix, error))
    noise = np.sqrt(np.linalg.eigvalsh(error.T @ error)[-1])
    _, values, vectors = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    rank = int((values > noise).sum())
    margin = float(values[rank - 1] / noise) if rank else 0.0
    basis = sparse_basis(vectors[rank:], 1 / np.clip(margin, 1e3, 1e10))
    mixed = np.zeros((len(basis), n))
    mixed[:, used] = basis * right
    quality = np.abs(matrix).max(axis=1) / error.max(axis=1)
    return Hidden(rank, np.vstack([np.eye(n)[~used], mixed]), margin), quality


def sparse_basis(basis: Array, negligible: float) -> Array:
    """Rows of the same span, each with 1 in a column of its own, and with ``negligible`` entries dropped."""
    if len(basis):
        pivots = linalg.qr(basis, pivoting=True, mode="r")[1][: len(basis)]
        basis = np.asarray(np.linalg.solve(basis[:, np.sort(pivots)], basis), dtype=float)
    return np.where(np.abs(basis) < negligible, 0.0, basis)


def joined(names: Sequence[str]) -> str:
    """The names in such a row, for a sentence."""
    return names[0] if len(names) == 1 else f"{listed(names[:-1])} and {names[-1]}"


def hidden_from_pair(A: Array, C: Array, A_error: Array, C_error: Array) -> Hidden:
    """What the pair ``(A, C)`` does not see.

    The rows of ``C (s I - A)^-1`` span the same space as those of ``C A^k``. With ``s`` near each eigenvalue
    in turn they show every mode at full strength, where the powers of a stiff ``A`` show only the fastest.
    """
    scale = _balance(A, C)
    A, A_error = (matrix * scale / scale[:, None] for matrix in (A, A_error))
    C, C_error = C * scale, C_error * scale
    identity, rows, errors = np.eye(len(A)), [C], [C_error]
    found = hidden(C, C_error)
    for shifts in _shifts(A):
        if found.rank == len(A):
            break
        for shift in shifts:
            shifted = shift * identity - A
            with np.errstate(all="ignore"):
                try:
                    inverse = np.linalg.inv(shifted)
                except np.linalg.LinAlgError:
                    continue
                row = C @ inverse
                slack = C_error + np.abs(row) @ (A_error + ROUNDING * abs(shift) * identity)
                error = (slack + 2 * np.abs(C - row @ shifted)) @ np.abs(inverse)
            if np.isfinite(error).all():
                rows += [row.real, row.imag]
                errors += [error, error]
        found = found.or_better(hidden(np.vstack(rows), np.vstack(errors)))
    return found._replace(directions=found.directions * scale)


def _shifts(A: Array) -> Iterator[list[complex]]:
    """Points around each eigenvalue: first within its nearest neighbour, then outside ever wider clusters."""
    values = np.linalg.eigvals(A)
    spread = np.abs(A - np.diag(A.diagonal())).max()
    reach = (
        max(float(np.abs(values - values.mean()).max()), float(spread)) or float(np.abs(values).max()) or 1.0
    )
    radii = []
    for value in values:
        distances = np.concatenate([[0.0], np.sort(np.abs(values - value)), [3 * reach]])
        radii.append([*0.4 * distances[1:][distances[1:] > 4 * distances[:-1]], 1.5 * reach])
    turns = np.exp(1j * np.pi * (0.05 + 0.9 * (_GOLDEN * np.arange(1, len(A) + 1) % 1)))
    for level in range(max(map(len, radii))):
        around = zip(values, radii, turns, strict=True)
        yield [value + own[level] * turn for value, own, turn in around if level < len(own)]


def _logs(matrix: Array) -> tuple[Array, Array]:
    present = (matrix != 0).astype(float)
    return np.log(np.where(present, np.abs(matrix), 1.0)), present


def _column_laplacian(matrix: Array) -> tuple[Array, Array]:
    """The normal equations for the columns' log scales that bring entries nearest 1, rows being free."""
    logs, present = _logs(matrix)
    share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    return np.diag(present.sum(axis=0)) - present.T @ share, share.T @ logs.sum(axis=1) - logs.sum(axis=0)


def _balance(A: Array, C: Array) -> Array:
    """State scales that bring the entries nearest one size, and so undo any choice of units."""
    logs, present = _logs(A)
    logs -= present * np.log(np.abs(np.linalg.eigvals(A)).max() or 1.0)
    normal, right = _column_laplacian(C)
    links = present + present.T
    normal += np.diag(links.sum(axis=0)) - links
    return np.asarray(np.exp(np.linalg.lstsq(normal, right + logs.sum(axis=1) - logs.sum(axis=0))[0]))


def _equilibrium(error: Array) -> tuple[Array, Array]:
    """Row and column factors that even out the errors: Curtis and Reid's (1972), then Sinkhorn's."""
    right = np.exp(np.clip(np.linalg.lstsq(*_column_laplacian(error))[0], -200, 200))
    for _ in range(40):
        left = 1 / (error @ right)
        right = len(error) / len(right) / (left @ error)
    return left[:, None], right

"""An orthonormal basis for a model's columns, so that no result depends on their units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.errors import listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks

_WELL_CONDITIONED = 1e-6  # the least eigenvalue of a scaled XᵀX that Cholesky's method can take
_PASSES = 2  # of Gram-Schmidt: the second removes the first one's rounding
_CULPRIT = 0.3  # how much a column must matter, against the one that matters most


@dataclass(frozen=True)
class Basis:
    """`transform.T @ columns` are orthogonal, with mean square 1.

    A coefficient vector on them is `transform @ vector` on the columns. Each column of `null`
    combines the columns to zero; there is one for each column that is not `kept`.
    """

    transform: FloatArray  # (columns, rank)
    kept: BoolArray  # (columns,)
    null: FloatArray  # (columns, columns - rank)

    def apply(self, columns: FloatArray) -> FloatArray:
        """The orthonormal columns, written over the first of the given ones."""
        rank = self.transform.shape[1]
        for part in chunks(columns.shape[1], len(columns)):
            columns[:rank, part] = self.transform.T @ columns[:, part]
        return columns[:rank]

    def scaled(self, factor: float) -> "Basis":
        return Basis(self.transform * factor, self.kept, self.null)

    def within(self, outer: "Basis") -> "Basis":
        """This basis, of the columns that `outer` kept, as one of them all."""
        embedding = np.eye(len(outer.kept))[:, outer.kept]
        kept = outer.kept.copy()
        kept[outer.kept] = self.kept
        null = np.hstack([outer.null, embedding @ self.null])
        return Basis(embedding @ self.transform, kept, null)

    def extend(
        self, orthonormal: FloatArray, column: FloatArray, weights: FloatArray
    ) -> tuple["Basis", FloatArray]:
        """The basis with one more column at the end, and its orthonormal columns."""
        weights = weights / weights.sum()
        slopes = np.zeros(len(orthonormal))  # of the new column on the orthonormal ones
        residual = column
        for _ in range(_PASSES):
            slopes += orthonormal @ (weights * residual)
            residual = column - slopes @ orthonormal
        norm = np.sqrt(weights @ residual**2)

        # The residual as a combination of the original columns, the new one last.
        combination = np.append(-self.transform @ slopes, 1)[:, None]
        row_of_zeros = ((0, 1), (0, 0))
        transform = np.pad(self.transform, row_of_zeros)
        null = np.pad(self.null, row_of_zeros)
        is_collinear = norm <= 1e-11 * np.linalg.norm(slopes)
        kept = np.append(self.kept, not is_collinear)
        if is_collinear:
            return Basis(transform, kept, np.hstack([null, combination])), orthonormal
        basis = Basis(np.hstack([transform, combination / norm]), kept, null)
        return basis, np.vstack([orthonormal, residual / norm])

    def identifies(self, direction: FloatArray) -> bool:
        """Whether the data determine `direction @ coefficients`: if `direction @ null` is 0.

        Rounding is allowed for in that sum's own terms, and in a direction that is 0 only roughly.
        """
        term_sizes = np.abs(direction) @ np.abs(self.null)
        noise = 1e-9 * (np.abs(direction) @ np.abs(self.transform)).sum()
        null_scale = np.abs(self.null[~self.kept]).sum(axis=0)
        tolerance = 1e-6 * term_sizes + noise * null_scale
        return bool((np.abs(direction @ self.null) <= tolerance).all())


def orthonormalize(
    columns: FloatArray, weights: FloatArray | None = None, norms: FloatArray | None = None
) -> Basis:
    """Keep the columns (columns, people) that add to those before them.

    Columns that were centred bring their `norms` (root mean squares) from before, by which
    rounding residue is told from variation.
    """
    count, people = columns.shape
    root_weights = None if weights is None else np.sqrt(weights / weights.mean())
    # Each column is divided by its largest value, so that no square overflows.
    largest = np.maximum(columns.max(axis=1, initial=0), -columns.min(axis=1, initial=0))
    largest[largest == 0] = 1.0

    def scaled(rows: slice) -> FloatArray:
        block = columns[:, rows] / (largest[:, None] * np.sqrt(people))
        return block if root_weights is None else block * root_weights[rows]

    parts = list(chunks(people, min(count, 32)))  # so that the columns are never copied whole
    gram = np.zeros((count, count))
    for block in map(scaled, parts):
        gram += block @ block.T
    norms = np.sqrt(np.diag(gram)) if norms is None else norms / largest
    norms = np.where(norms > 0, norms, 1.0)
    gram /= np.outer(norms, norms)
    to_original_units = 1 / (norms * largest)[:, None]
    if count == 0 or np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED:
        transform = np.linalg.inv(np.linalg.cholesky(gram)).T * to_original_units
        return Basis(transform, np.ones(count, dtype=bool), np.zeros((count, 0)))

    # Squaring has lost too many digits to tell a near-copy from a copy.
    triangle = np.zeros((0, count))
    for rows in parts:
        triangle = upper_triangle(np.vstack([triangle, scaled(rows).T / norms]))
    combinations, kept, residual_norms = _gram_schmidt(triangle)
    combinations *= to_original_units
    return Basis(combinations[:, kept] / residual_norms[kept], kept, combinations[:, ~kept])


def upper_triangle(matrix: FloatArray) -> FloatArray:
    """R of the QR decomposition: few rows, with the same inner products between columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _gram_schmidt(matrix: FloatArray) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Each column's residual on the earlier ones, as a combination of the columns.

    Also whether that residual is more than rounding, and its norm.
    """
    count = matrix.shape[1]
    combinations = np.eye(count)
    kept = np.zeros(count, dtype=bool)
    norms = np.ones(count)
    # Row j of these is column j's residual scaled to norm 1, and its combination; 0 if not kept.
    unit_vectors = np.zeros((count, len(matrix)))
    unit_combinations = np.zeros((count, count))
    for j in range(count):
        residual = matrix[:, j].copy()
        for _ in range(_PASSES):
            slopes = unit_vectors[:j] @ residual
            residual -= slopes @ unit_vectors[:j]
            combinations[:, j] -= slopes @ unit_combinations[:j]
        norms[j] = np.linalg.norm(residual)
        kept[j] = norms[j] > 1e-12 * np.abs(combinations[:, j]).sum()
        if kept[j]:
            unit_vectors[j] = residual / norms[j]
            unit_combinations[j] = combinations[:, j] / norms[j]
    return combinations, kept, norms


def note_collinear(model: str, names: Sequence[str], kept: BoolArray, notes: Notes) -> None:
    dropped = [name for name, used in zip(names, kept) if not used]
    if dropped:
        notes.add(Kind.DATA, f"Dropped from {model} as constant or collinear: {listing(dropped)}.")


def culprits(names: Sequence[str], spread: FloatArray, basis: Basis, direction: FloatArray) -> str:
    """The columns that matter most in a direction of the orthonormal coefficients."""
    sizes = np.abs(basis.transform @ direction) * spread
    order = np.argsort(-sizes)
    return listing([names[j] for j in order if sizes[j] >= _CULPRIT * sizes.max()], 4)

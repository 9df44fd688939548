"""An orthonormal basis for a model's columns, so that no result depends on their units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.errors import listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks


@dataclass(frozen=True)
class Basis:
    """`transform.T @ columns` are orthogonal, with mean square 1.

    A coefficient vector on them is `transform @ vector` on the columns. Each column of `null`
    combines the columns to zero; there is one for each column that is not `kept`.
    """

    transform: FloatArray
    kept: BoolArray
    null: FloatArray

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
        embedding, kept = np.eye(len(outer.kept))[:, outer.kept], outer.kept.copy()
        kept[outer.kept] = self.kept
        return Basis(
            embedding @ self.transform, kept, np.hstack([outer.null, embedding @ self.null])
        )

    def extend(
        self, orthonormal: FloatArray, column: FloatArray, weights: FloatArray
    ) -> tuple["Basis", FloatArray]:
        """The basis with one more column at the end, and its orthonormal columns."""
        weights, rest, shares = weights / weights.sum(), column, np.zeros(len(orthonormal))
        for _ in range(2):  # the second pass removes the first one's rounding
            shares += orthonormal @ (weights * rest)
            rest = column - shares @ orthonormal
        size, added = np.sqrt(weights @ rest**2), np.append(-self.transform @ shares, 1)[:, None]
        transform, null = (np.pad(part, ((0, 1), (0, 0))) for part in (self.transform, self.null))
        if size <= 1e-11 * np.linalg.norm(shares):
            return Basis(
                transform, np.append(self.kept, False), np.hstack([null, added])
            ), orthonormal
        basis = Basis(np.hstack([transform, added / size]), np.append(self.kept, True), null)
        return basis, np.vstack([orthonormal, rest / size])

    def identifies(self, direction: FloatArray) -> bool:
        """Whether the data determine `direction @ coefficients`."""
        size = np.abs(direction) @ np.abs(self.null)
        noise = 1e-9 * (np.abs(direction) @ np.abs(self.transform)).sum()
        scale = np.abs(self.null[~self.kept]).sum(axis=0)
        return bool((np.abs(direction @ self.null) <= 1e-6 * size + noise * scale).all())


def orthonormalize(
    columns: FloatArray, weights: FloatArray | None = None, norms: FloatArray | None = None
) -> Basis:
    """Keep the columns that add to those before them.

    Columns that were centred bring their `norms` (root mean squares) from before, by which
    rounding residue is told from variation.
    """
    count, length = columns.shape
    root = None if weights is None else np.sqrt(weights / weights.mean())
    unit = np.maximum(columns.max(axis=1, initial=0), -columns.min(axis=1, initial=0))
    unit[unit == 0] = 1.0

    def block(part: slice) -> FloatArray:
        scaled = columns[:, part] / (unit[:, None] * np.sqrt(length))
        return scaled if root is None else scaled * root[part]

    parts = list(chunks(length, min(count, 32)))
    gram = sum((b @ b.T for b in map(block, parts)), np.zeros((count, count)))
    norms = np.sqrt(np.diag(gram)) if norms is None else norms / unit
    norms = np.where(norms > 0, norms, 1.0)
    gram /= np.outer(norms, norms)
    back = 1 / (norms * unit)[:, None]
    if count == 0 or np.linalg.eigvalsh(gram)[0] > 1e-6:
        transform = np.linalg.inv(np.linalg.cholesky(gram)).T
        return Basis(transform * back, np.ones(count, dtype=bool), np.zeros((count, 0)))
    # Squaring has lost too many digits to tell a near-copy from a copy.
    triangle = np.zeros((0, count))
    for part in parts:
        triangle = upper_triangle(np.vstack([triangle, block(part).T / norms]))
    transform, kept, sizes = _gram_schmidt(triangle)
    return Basis((transform * back)[:, kept] / sizes[kept], kept, (transform * back)[:, ~kept])


def upper_triangle(matrix: FloatArray) -> FloatArray:
    """R of the QR decomposition: few rows, with the same inner products between columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _gram_schmidt(matrix: FloatArray) -> tuple[FloatArray, BoolArray, FloatArray]:
    """For each column, the combination that removes the earlier ones, and the size of the rest."""
    count = matrix.shape[1]
    vectors, recipes = np.zeros((count, len(matrix))), np.zeros((count, count))
    transform, kept, sizes = np.eye(count), np.zeros(count, dtype=bool), np.ones(count)
    for j in range(count):
        rest = matrix[:, j].copy()
        for _ in range(2):
            shares = vectors[:j] @ rest
            rest -= shares @ vectors[:j]
            transform[:, j] -= shares @ recipes[:j]
        sizes[j] = np.linalg.norm(rest)
        kept[j] = sizes[j] > 1e-12 * np.abs(transform[:, j]).sum()
        if kept[j]:
            vectors[j], recipes[j] = rest / sizes[j], transform[:, j] / sizes[j]
    return transform, kept, sizes


def note_collinear(model: str, names: Sequence[str], kept: BoolArray, notes: Notes) -> None:
    if dropped := [name for name, used in zip(names, kept) if not used]:
        notes.add(
            Kind.ASSUMPTION, f"Dropped from {model} as constant or collinear: {listing(dropped)}."
        )


def culprits(names: Sequence[str], spread: FloatArray, basis: Basis, direction: FloatArray) -> str:
    """The columns that matter most in a direction of the orthonormal coefficients."""
    sizes = np.abs(basis.transform @ direction) * spread
    order = np.argsort(-sizes)
    return listing([names[j] for j in order if sizes[j] >= 0.3 * sizes.max()], 4)

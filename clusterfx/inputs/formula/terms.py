"""A right-hand side as terms. formulaic does the algebra, on placeholders for our atoms."""

import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass

import formulaic

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.formula.counting import malformed, most_terms
from clusterfx.inputs.formula.expressions import Expression, Scope
from clusterfx.inputs.formula.syntax import Token, spell, split, tokenize

Product = tuple[tuple[int, bool], ...]
"""The atoms to multiply, each with whether its categories leave out a reference level."""


@dataclass(frozen=True)
class Terms:
    """`products` lists the atoms of each term; the intercept is the empty product."""

    atoms: tuple[Expression, ...]
    products: tuple[tuple[int, ...], ...]

    @property
    def columns(self) -> list[str]:
        names = (name for atom in self.atoms for name in atom.reads)
        return list(dict.fromkeys(names))

    def text_without(self, columns: Collection[str]) -> str:
        """The terms that read none of these columns, as a formula writes them."""
        kept = [
            ":".join(self.atoms[atom].text for atom in product)
            for product in self.products
            if product and not any(set(self.atoms[atom].reads) & set(columns) for atom in product)
        ]
        return " + ".join(kept if () in self.products or not kept else ["0", *kept])

    def with_intercept(self) -> "Terms":
        return Terms(self.atoms, ((), *(product for product in self.products if product)))

    def coded(self, categorical: tuple[bool, ...]) -> tuple[Product, ...]:
        """The products that span the terms without repeating the intercept."""
        if not any(categorical):
            return tuple(tuple((atom, False) for atom in product) for product in self.products)
        return _full_rank(self.products, categorical)


def parse_terms(text: str, scope: Scope, treatment: Expression | None = None) -> Terms:
    """Given the treatment, the terms may use it and its functions."""
    tokens = tokenize(text, "A model's right-hand side")
    if tokens and tokens[0].text == "~":
        tokens = tokens[1:]
    if any(token.text in ("~", "|") for token in tokens):
        raise ClusterfxError(
            f"{show(text)} must be a right-hand side alone, such as 'x1 + x2', with no ~ or |."
        )
    if most_terms(tokens) > limits.COLUMNS:
        raise too_wide(f"{show(text)} expands to too many terms")
    skeleton, atoms = _with_placeholders(tokens, scope, treatment)
    try:
        products = _expand(skeleton)
    except Exception:  # formulaic's parser fails in many ways
        raise malformed(tokens) from None
    return _without_unused_atoms(atoms, products)


def summands(text: str) -> list[str]:
    """The parts of a right-hand side between its outermost plus signs."""
    return [spell(part) for part in split(tokenize(text), "+") if part]


def _with_placeholders(
    tokens: list[Token], scope: Scope, treatment: Expression | None
) -> tuple[str, list[Expression]]:
    """The right-hand side as the likes of "x0 + x1 : x0", and the atoms that those stand for."""
    atoms: list[Expression] = []
    placeholders: dict[str, str] = {}  # by the atom's key
    pieces = []
    for token in tokens:
        if token.kind != "atom":
            pieces.append(token.text)
            continue
        atom = scope.compile(token.text, treatment)
        if atom.key not in placeholders:
            placeholders[atom.key] = f"x{len(atoms)}"
            atoms.append(atom)
        pieces.append(placeholders[atom.key])
    return " ".join(pieces), atoms


def _without_unused_atoms(atoms: list[Expression], products: tuple[tuple[int, ...], ...]) -> Terms:
    """An atom is unused once its terms are subtracted, as b is in a + b - b."""
    used = sorted({atom for product in products for atom in product})
    new_place = {atom: place for place, atom in enumerate(used)}
    return Terms(
        tuple(atoms[atom] for atom in used),
        tuple(tuple(new_place[atom] for atom in product) for product in products),
    )


def too_wide(cause: str) -> ClusterfxError:
    return ClusterfxError(
        f"A model matrix may have at most {limits.COLUMNS:,} columns, but {cause}. Remove or "
        "coarsen it. An ID is no covariate: a cluster or block goes right after the bar."
    )


@functools.lru_cache(maxsize=256)
def _expand(skeleton: str) -> tuple[tuple[int, ...], ...]:
    """Each term, as the numbers of its placeholders."""
    terms = formulaic.SimpleFormula.from_spec(skeleton or "1")
    return tuple(
        tuple(int(factor.expr.removeprefix("x")) for factor in term.factors if factor.expr != "1")
        for term in terms
    )


@functools.lru_cache(maxsize=256)
def _full_rank(
    products: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[Product, ...]:
    """Code the categories so that no term repeats what an earlier one spans.

    A term spans one subspace for each subset of its categories. Those that no earlier term with
    the same numeric atoms has are covered by as few products as can be.
    """
    spanned: dict[frozenset[int], set[frozenset[int]]] = {}  # the subsets, by the numeric atoms
    coded: list[Product] = []
    for product in products:
        numeric = frozenset(atom for atom in product if not categorical[atom])
        categories = [atom for atom in product if categorical[atom]]
        earlier = spanned.setdefault(numeric, set())
        new = _subsets(categories) - earlier
        earlier.update(new)
        for reduced in _cover(categories, new):
            kept = (atom for atom in product if atom in numeric or atom in reduced)
            coded.append(tuple((atom, reduced.get(atom, False)) for atom in kept))
    return tuple(coded)


def _subsets(atoms: list[int]) -> set[frozenset[int]]:
    return {
        frozenset(subset)
        for size in range(len(atoms) + 1)
        for subset in itertools.combinations(atoms, size)
    }


def _cover(categories: list[int], subsets: set[frozenset[int]]) -> list[dict[int, bool]]:
    """Products that span these subspaces, each as its categories and whether they are reduced.

    A category is coded in full where a subset is wanted both with it and without it.
    """
    if not subsets or not categories:
        return [{} for _ in subsets]
    first, *rest = categories
    without_first = {subset for subset in subsets if first not in subset}
    with_first = {subset - {first} for subset in subsets if first in subset}
    absent = _cover(rest, without_first - with_first)
    reduced = [{first: True, **part} for part in _cover(rest, with_first - without_first)]
    in_full = [{first: False, **part} for part in _cover(rest, with_first & without_first)]
    return absent + reduced + in_full

"""A right-hand side as terms. formulaic does the algebra, on placeholders for our atoms."""

import functools
import itertools
import math
from dataclasses import dataclass

import formulaic

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.formula.expressions import Expression, Scope
from clusterfx.inputs.formula.syntax import Token, spell, tokenize

_PRECEDENCE = (("+", "-"), ("*", "/", "%in%"), (":",), ("**", "^"))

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
    tokens = tokens[1:] if tokens and tokens[0].text == "~" else tokens
    if any(token.text in ("~", "|") for token in tokens):
        raise ClusterfxError(
            f"{show(text)} must be a right-hand side alone, such as 'x1 + x2', with no ~ or |."
        )
    if _most_terms(tokens, 0) > limits.COLUMNS:
        raise too_wide(f"{show(text)} expands to too many terms")
    atoms: dict[str, Expression] = {}
    places: dict[str, int] = {}
    pieces = []
    for token in tokens:
        if token.kind == "atom":
            atom = scope.compile(token.text, treatment)
            atoms.setdefault(atom.key, atom)
            pieces.append(f"x{places.setdefault(atom.key, len(places))}")
        else:
            pieces.append(token.text)
    try:
        products = _expand(" ".join(pieces))
    except Exception:  # formulaic's parser fails in many ways
        raise _malformed(tokens) from None
    used = sorted({atom for product in products for atom in product})
    listed, place = list(atoms.values()), {atom: i for i, atom in enumerate(used)}
    return Terms(
        tuple(listed[atom] for atom in used),
        tuple(tuple(place[atom] for atom in product) for product in products),
    )


def too_wide(cause: str) -> ClusterfxError:
    return ClusterfxError(
        f"A model matrix may have at most {limits.COLUMNS:,} columns, but {cause}. Remove or "
        "coarsen it. An ID is no covariate: a cluster or block goes right after the bar."
    )


def _malformed(tokens: list[Token]) -> ClusterfxError:
    return ClusterfxError(
        f"{show(spell(tokens))} is not a valid list of terms. Join terms with +, "
        "and put a name with spaces in backticks."
    )


def _most_terms(tokens: list[Token], depth: int) -> float:
    """A bound on the number of terms, found before any is built. Also refuses bare arithmetic."""
    for operators in _PRECEDENCE:
        cuts = [i for i, t in enumerate(tokens) if t.depth == depth and t.text in operators]
        if not cuts:
            continue
        parts = [tokens[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(tokens)])]
        if "+" in operators:
            return sum(_most_terms(part, depth) for part in parts)
        if not all(parts):
            raise _malformed(tokens)
        if "^" in operators:
            return _most_in_power(parts, depth)
        if any(len(part) == 1 and part[0].kind == "number" for part in parts):
            raise _arithmetic(spell(tokens))
        extra = float("*" in operators)
        return math.prod(_most_terms(part, depth) + extra for part in parts) - extra
    if len(tokens) > 1:
        if tokens[0].text != "(" or any(t.depth == depth for t in tokens[1:-1]):
            raise _malformed(tokens)
        return _most_terms(tokens[1:-1], depth + 1)
    if tokens and tokens[0].kind == "number" and tokens[0].text not in ("0", "1"):
        raise _arithmetic(f"x + {tokens[0].text}")
    return float(len(tokens))


def _most_in_power(parts: list[list[Token]], depth: int) -> float:
    power = spell(parts[1])
    crossing = sum(token.kind == "atom" for token in parts[0]) > 1
    if len(parts) > 2 or not crossing or not power.isdecimal() or len(power) > 2:
        raise _arithmetic("**".join(spell(part) for part in parts))
    count = int(min(_most_terms(parts[0], depth), limits.COLUMNS + 1))
    if count ** int(power) > 200_000:  # formulaic lists every ordered product
        return math.inf
    return sum(math.comb(count, order) for order in range(1, int(power) + 1))


def _arithmetic(text: str) -> ClusterfxError:
    return ClusterfxError(
        f"Outside a call, a formula's operators combine terms and do no arithmetic: "
        f"write I({text})."
    )


@functools.lru_cache(maxsize=256)
def _expand(skeleton: str) -> tuple[tuple[int, ...], ...]:
    terms = formulaic.SimpleFormula.from_spec(skeleton or "1")
    return tuple(
        tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
        for term in terms
    )


@functools.lru_cache(maxsize=256)
def _full_rank(
    products: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[Product, ...]:
    # A term spans one subspace for each subset of its categories. Those that no earlier term has
    # are covered by as few products as can be: a category is in full where both with and without
    # it are wanted.
    seen: set[tuple[frozenset[int], frozenset[int]]] = set()
    coded: list[Product] = []
    for product in products:
        numeric = frozenset(atom for atom in product if not categorical[atom])
        categories = [atom for atom in product if categorical[atom]]
        subsets = (itertools.combinations(categories, n) for n in range(len(categories) + 1))
        new = {
            frozenset(s) for s in itertools.chain(*subsets) if (numeric, frozenset(s)) not in seen
        }
        seen |= {(numeric, subset) for subset in new}
        for reduced in _cover(categories, new):
            kept = (atom for atom in product if atom in numeric or atom in reduced)
            coded.append(tuple((atom, reduced.get(atom, False)) for atom in kept))
    return tuple(coded)


def _cover(categories: list[int], subsets: set[frozenset[int]]) -> list[dict[int, bool]]:
    """Products that span these subspaces, each as its categories and whether they are reduced."""
    if not subsets or not categories:
        return [{} for _ in subsets]
    first, *rest = categories
    without = {subset for subset in subsets if first not in subset}
    within = {subset - {first} for subset in subsets if first in subset}
    return [
        *_cover(rest, without - within),
        *({first: True, **part} for part in _cover(rest, within - without)),
        *({first: False, **part} for part in _cover(rest, within & without)),
    ]

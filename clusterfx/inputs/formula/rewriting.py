"""Changes to an atom's syntax tree, so that it computes what its writer meant.

With `size` standing for a column's identifier:

    size * 2      becomes  _as_float(_meanings.number(size, "size")) * 2
    size >= "mid"          _meanings.compare("GtE", size, "mid", "size")
    scale(size)            scale(_meanings.number(size, "size"), _state=_state_of(1))
    peers(size)            _peers0
    share(treat)           _share

`Expression.evaluate` supplies the new names.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.formula.functions import EXPOSURES, is_stateful, takes_labels, takes_numbers
from clusterfx.inputs.formula.meanings import MIRRORED, OPERATORS
from clusterfx.inputs.formula.names import SPECIAL_CALL

TREATMENT = "_treatment"
EXPOSURE_VARIABLES = {"treatment": TREATMENT, **{name: f"_{name}" for name in EXPOSURES}}
"""The variable that stands for the treatment, and for each of its functions."""

_NEEDS_FLOATS = (ast.Add, ast.Sub, ast.Mult, ast.Pow)
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)
_LOOPS = (ast.Lambda, ast.ListComp, ast.GeneratorExp)  # whose insides may run many times


@dataclass(frozen=True)
class TreatmentAtom:
    """The formula's treatment as it was typed, and the `ast.dump` by which it is recognized."""

    text: str
    key: str


class Rewriter(ast.NodeTransformer):
    """Rewrites one atom. `treatment` is None where the atom may not use its functions.

    `columns` and `objects` say which column, or function or constant, each identifier stands for.
    """

    def __init__(
        self,
        treatment: TreatmentAtom | None,
        columns: Mapping[str, str],
        objects: Mapping[str, object],
    ) -> None:
        self._treatment = treatment
        self._columns = columns
        self._objects = objects
        self._stateful_calls = 0
        self._in_loop = False
        self.peers: dict[str, ast.AST] = {}  # the argument of each peers(), by its variable

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Name | ast.Call | ast.Compare) and self._is_treatment(node):
            return _variable(TREATMENT)
        was_in_loop = self._in_loop
        self._in_loop = was_in_loop or isinstance(node, _LOOPS)
        rewritten = super().visit(node)
        self._in_loop = was_in_loop
        return rewritten

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Arithmetic is done on a labelled column's codes, and in floats."""
        self.generic_visit(node)
        if not isinstance(node.op, _LOGICAL):
            node.left = self._as_number(node.left)
            node.right = self._as_number(node.right)
        if isinstance(node.op, ast.Pow) and type(_constant(node.left)) is int:
            node.left = _call("float", node.left)  # or 9**9**9 would never end
        if isinstance(node.op, _NEEDS_FLOATS):
            node.left = _as_float(node.left)
            node.right = _as_float(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._as_number(node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """A simple comparison of the data goes through `Meanings`, with the data on the left."""
        self.generic_visit(node)
        _refuse_treatment_against_text([node.left, *node.comparators])
        kind = type(node.ops[0]).__name__
        if len(node.ops) > 1 or kind not in OPERATORS or self._in_loop:
            return node
        if _uses_any(node, EXPOSURE_VARIABLES.values()) or not _uses_any(node, self._columns):
            return node
        left = node.left
        right = node.comparators[0]
        if not _uses_any(left, self._columns):
            left, right = right, left
            kind = MIRRORED.get(kind, kind)
        elif kind in MIRRORED:  # an order, which a labelled column has by its codes
            right = self._as_number(right)
        return _call("_meanings.compare", kind, left, right, self._column(left))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = _identifier(node.func)
        if called == f"{SPECIAL_CALL}peers":
            return self._peers_variable(node)
        if called.startswith(SPECIAL_CALL):
            return self._exposure_variable(called.removeprefix(SPECIAL_CALL), node)
        self.generic_visit(node)
        return self._comparing_method(node) or self._with_hidden_arguments(node)

    def _comparing_method(self, node: ast.Call) -> ast.expr | None:
        """A column's .isin() or .between() through `Meanings`, or None for any other call."""
        if not isinstance(node.func, ast.Attribute) or node.keywords:
            return None
        values = node.func.value
        column = self._column(values)
        if not column:
            return None
        if node.func.attr == "isin" and len(node.args) == 1:
            return _call("_meanings.isin", values, node.args[0], column)
        if node.func.attr == "between" and len(node.args) == 2:
            above = _call("_meanings.compare", "GtE", values, node.args[0], column)
            below = _call("_meanings.compare", "LtE", values, node.args[1], column)
            return ast.BinOp(above, ast.BitAnd(), below)
        return None

    def _with_hidden_arguments(self, node: ast.Call) -> ast.Call:
        """Give a function what it needs: a column's codes or labels, or a state to learn into."""
        function = self._function(node.func)
        if node.args and takes_numbers(function):
            node.args[0] = self._as_number(node.args[0])
        if node.args and takes_labels(function) and self._column(node.args[0]):
            labels = _call("_meanings.table.value_labels", self._column(node.args[0]))
            node.keywords.append(ast.keyword("_labels", labels))
        if is_stateful(function) and not self._in_loop:
            self._stateful_calls += 1
            state = _call("_state_of", self._stateful_calls)
            node.keywords.append(ast.keyword("_state", state))
        return node

    def _peers_variable(self, node: ast.Call) -> ast.Name:
        if len(node.args) != 1 or node.keywords:
            raise ClusterfxError("peers() takes one covariate, as in peers(age).")
        argument = self.visit(node.args[0])  # first, since it may hold a peers() of its own
        identifier = f"_peers{len(self.peers)}"
        self.peers[identifier] = argument
        return _variable(identifier)

    def _exposure_variable(self, name: str, node: ast.Call) -> ast.Name:
        if self._treatment is None:
            raise ClusterfxError(
                f"{name}() belongs in the outcome model of an observational study, "
                f'as in outcome="treat * {name}(treat) + x".'
            )
        if len(node.args) != 1 or node.keywords or not self._is_treatment(node.args[0]):
            raise ClusterfxError(
                f"{name}() takes the treatment as typed in the formula, and nothing else: "
                f"{name}({self._treatment.text})."
            )
        return _variable(EXPOSURE_VARIABLES[name])

    def _is_treatment(self, node: ast.AST) -> bool:
        return self._treatment is not None and ast.dump(node) == self._treatment.key

    def _column(self, node: ast.AST) -> str | None:
        """The column that a node is, if it is no more than one."""
        return self._columns.get(_identifier(node))

    def _function(self, node: ast.AST) -> object:
        """What a name such as `np.log` stands for, or None if that isn't known yet."""
        if isinstance(node, ast.Attribute):
            return getattr(self._function(node.value), node.attr, None)
        return self._objects.get(_identifier(node))

    def _as_number(self, node: ast.expr) -> ast.expr:
        column = self._column(node)
        return node if column is None else _call("_meanings.number", node, column)


def identifiers_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _uses_any(tree: ast.AST, identifiers: Iterable[str]) -> bool:
    return not identifiers_in(tree).isdisjoint(identifiers)


def _refuse_treatment_against_text(sides: list[ast.expr]) -> None:
    has_treatment = any(_identifier(side) == TREATMENT for side in sides)
    has_text = any(isinstance(_constant(side), str) for side in sides)
    if has_treatment and has_text:
        raise ClusterfxError("In outcome= the treatment is 0 or 1. Don't compare it to text.")


def _identifier(node: ast.AST) -> str:
    return node.id if isinstance(node, ast.Name) else ""


def _constant(node: ast.AST) -> object:
    return node.value if isinstance(node, ast.Constant) else None


def _variable(identifier: str) -> ast.Name:
    return ast.Name(identifier, ast.Load())


def _as_float(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant | ast.BinOp) else _call("_as_float", node)


def _call(function: str, *arguments: ast.expr | str | int | None) -> ast.Call:
    nodes = [value if isinstance(value, ast.expr) else ast.Constant(value) for value in arguments]
    return ast.Call(ast.parse(function, mode="eval").body, nodes, [])

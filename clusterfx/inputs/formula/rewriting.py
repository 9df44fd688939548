"""Changes to an atom's syntax tree, so that it computes what its writer meant."""

import ast
from collections.abc import Mapping
from typing import Any

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.formula.functions import is_numeric
from clusterfx.inputs.formula.meanings import MIRRORED, OPERATORS

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Pow)


def _call(function: str, *arguments: Any) -> ast.Call:
    given = [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments]
    return ast.Call(ast.parse(function, mode="eval").body, given, [])


class Rewriter(ast.NodeTransformer):
    """Does arithmetic in floats and on codes, sends comparisons through `Meanings`, gives each
    transform that learns from the data its own state, and makes variables of peers() and of the
    treatment's functions.

    `treatment` is its text and its key, if it may be used. `columns` and `names` are by identifier.
    """

    def __init__(
        self,
        treatment: tuple[str, str] | None,
        columns: Mapping[str, str],
        names: Mapping[str, Any],
    ) -> None:
        self.treatment, self.columns, self.names = treatment, columns, names
        self.peers: dict[str, ast.AST] = {}
        self._states, self._in_loop = 0, False

    def is_treatment(self, node: ast.AST) -> bool:
        return self.treatment is not None and ast.dump(node) == self.treatment[1]

    def _column(self, node: ast.AST) -> str | None:
        return self.columns.get(node.id) if isinstance(node, ast.Name) else None

    def _as_number(self, node: ast.expr) -> ast.expr:
        column = self._column(node)
        return node if column is None else _call("_meanings.number", node, column)

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name | ast.Call | ast.Compare) and self.is_treatment(node):
            return ast.Name("_treatment", ast.Load())
        outer = self._in_loop
        self._in_loop |= isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp)
        node = super().visit(node)
        self._in_loop = outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = self._as_number(node.left), self._as_number(node.right)
        if isinstance(node.op, ast.Pow) and type(getattr(node.left, "value", None)) is int:
            node.left = _call("float", node.left)  # or 9**9**9 would never end
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = (
                side if isinstance(side, ast.Constant | ast.BinOp) else _call("_as_float", side)
                for side in (node.left, node.right)
            )
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._as_number(node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides, kind = [node.left, *node.comparators], type(node.ops[0]).__name__
        if any(getattr(side, "id", "") == "_treatment" for side in sides) and any(
            isinstance(getattr(side, "value", None), str) for side in sides
        ):
            raise ClusterfxError("In outcome= the treatment is 0 or 1. Don't compare it to text.")
        reads = [{getattr(part, "id", "") for part in ast.walk(side)} for side in sides]
        of_data = [bool(own & set(self.columns)) for own in reads]
        exposed = any(
            name in ("_treatment", "_share", "_count", "_coverage") for name in set().union(*reads)
        )
        if len(sides) > 2 or kind not in OPERATORS or exposed or self._in_loop or not any(of_data):
            return node
        if not of_data[0]:
            sides, kind = sides[::-1], MIRRORED.get(kind, kind)
        elif of_data[1] and kind in MIRRORED:
            sides[1] = self._as_number(sides[1])
        return _call("_meanings.compare", kind, *sides, self._column(sides[0]))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "")
        if name.startswith("_call_"):
            return self._variable(name.removeprefix("_call_"), node)
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and (column := self._column(node.func.value)):
            if node.func.attr == "isin" and len(node.args) == 1 and not node.keywords:
                return _call("_meanings.isin", node.func.value, node.args[0], column)
            if node.func.attr == "between" and len(node.args) == 2 and not node.keywords:
                ends = zip(("GtE", "LtE"), node.args)
                low, high = (
                    _call("_meanings.compare", k, node.func.value, e, column) for k, e in ends
                )
                return ast.BinOp(low, ast.BitAnd(), high)
        function = self._function(node.func)
        if is_numeric(function) and node.args:
            node.args[0] = self._as_number(node.args[0])
        if getattr(function, "takes_labels", False) and node.args and self._column(node.args[0]):
            labels = _call("_meanings.table.value_labels", self._column(node.args[0]))
            node.keywords.append(ast.keyword("_labels", labels))
        if getattr(function, "__is_stateful_transform__", False) and not self._in_loop:
            self._states += 1
            node.keywords.append(ast.keyword("_state", _call("_state_of", self._states)))
        return node

    def _function(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._function(node.value), node.attr, None)
        return self.names.get(getattr(node, "id", ""))

    def _variable(self, name: str, node: ast.Call) -> ast.Name:
        if name == "peers":
            if len(node.args) != 1 or node.keywords:
                raise ClusterfxError("peers() takes one covariate, as in peers(age).")
            argument = self.visit(node.args[0])
            self.peers[name := f"_peers{len(self.peers)}"] = argument
            return ast.Name(name, ast.Load())
        if self.treatment is None:
            raise ClusterfxError(
                f"{name}() belongs in the outcome model of an observational study, "
                f'as in outcome="treat * {name}(treat) + x".'
            )
        if len(node.args) != 1 or node.keywords or not self.is_treatment(node.args[0]):
            raise ClusterfxError(
                f"{name}() takes the treatment as typed in the formula, and nothing else: "
                f"{name}({self.treatment[0]})."
            )
        return ast.Name(f"_{name}", ast.Load())

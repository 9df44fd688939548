"""Small faults in a file's formulas, and how to run the package with one of them."""

import ast
import copy
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType

ROOT = Path(__file__).resolve().parents[2]

_OTHER_OPERATOR = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Lt: ast.LtE,
    ast.LtE: ast.Lt,
    ast.Gt: ast.GtE,
    ast.GtE: ast.Gt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
_OTHER_FUNCTION = {
    "min": "max",
    "max": "min",
    "minimum": "maximum",
    "maximum": "minimum",
    "fmin": "fmax",
    "fmax": "fmin",
    "any": "all",
    "all": "any",
    "sum": "mean",
    "mean": "sum",
}
_DROPPED_FUNCTIONS = {"np.sqrt", "np.abs", "abs", "np.exp", "np.log"}


@dataclass(frozen=True)
class Mutant:
    """`lines` are where it takes effect. For a constant, None stands for its whole file."""

    path: str
    node: int  # its place in `ast.walk`
    line: int
    lines: frozenset[int] | None
    before: str
    after: str

    def __str__(self) -> str:
        return f"{self.path}:{self.line}: {self.before}  ->  {self.after}"

    def install(self) -> None:
        """Make the package import with this fault. No file changes."""
        assert "clusterfx" not in sys.modules
        sys.meta_path.insert(0, _FaultyImport(self))


def mutants_of(path: str) -> Iterator[Mutant]:
    tree = ast.parse((ROOT / path).read_text("utf-8"))
    statement_line = _statement_lines(tree)
    for place, node in enumerate(ast.walk(tree)):
        if (faulty := _with_a_fault(node)) is None:
            continue
        lines = None
        if node in statement_line:
            lines = frozenset([statement_line[node], *range(node.lineno, node.end_lineno + 1)])
        yield Mutant(path, place, node.lineno, lines, ast.unparse(node), ast.unparse(faulty))


def _statement_lines(tree: ast.Module) -> dict[ast.AST, int]:
    """For each node in a function's body, the first line of its innermost statement."""
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    inside = [node for function in functions for top in function.body for node in ast.walk(top)]
    statements = [node for node in inside if isinstance(node, ast.stmt)]
    return {node: statement.lineno for statement in statements for node in ast.walk(statement)}


def _with_a_fault(node: ast.AST) -> ast.AST | None:
    faulty = copy.copy(node)
    match faulty:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.BoolOp(op=op):
            if type(op) not in _OTHER_OPERATOR:
                return None
            faulty.op = _OTHER_OPERATOR[type(op)]()
        case ast.Compare(ops=[op]) if type(op) in _OTHER_OPERATOR:
            faulty.ops = [_OTHER_OPERATOR[type(op)]()]
        case ast.UnaryOp(operand=operand) | ast.Attribute(value=operand, attr="T"):
            return operand
        case ast.IfExp():
            faulty.body, faulty.orelse = faulty.orelse, faulty.body
        case ast.Constant(value=bool(value)):
            faulty.value = not value
        case ast.Constant(value=int(value)):
            faulty.value = value + 1
        case ast.Constant(value=float(value)):
            faulty.value = value / 2 if value else 1.0
        case ast.Call(func=function, args=[inner]) if ast.unparse(function) in _DROPPED_FUNCTIONS:
            return inner
        case ast.Attribute(attr=name) if name in _OTHER_FUNCTION:
            faulty.attr = _OTHER_FUNCTION[name]
        case ast.Name(id=name) if name in ("min", "max"):
            faulty.id = _OTHER_FUNCTION[name]
        case _:
            return None
    return faulty


class _FaultyImport(importlib.machinery.SourceFileLoader):
    """Finds and loads the mutant's module."""

    def __init__(self, mutant: Mutant) -> None:
        module = mutant.path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        super().__init__(module, str(ROOT / mutant.path))
        self.mutant = mutant

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if name != self.name:
            return None
        return importlib.util.spec_from_file_location(name, self.path, loader=self)

    def get_code(self, name: str) -> CodeType:
        tree = ast.parse(self.get_data(self.path))
        target = list(ast.walk(tree))[self.mutant.node]

        class Plant(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST | None:
                return _with_a_fault(node) if node is target else self.generic_visit(node)

        return compile(Plant().visit(tree), self.path, "exec")

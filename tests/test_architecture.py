import ast
import inspect

import pytest
from support import ROOT

import clusterfx as cfx

BELOW = {"errors", "numerics", "inputs", "protocol"}
MAY_IMPORT = {
    "errors": set(),
    "numerics": {"errors"},
    "inputs": {"errors", "numerics"},
    "protocol": BELOW,
    "designs": BELOW,
    "results": BELOW,
    "planning": BELOW | {"results"},
    "inferference": BELOW | {"results"},
    "api": BELOW | {"designs", "results"},
    "datasets": BELOW | {"designs", "results", "planning", "api"},
}
FILES = [path.relative_to(ROOT) for path in sorted((ROOT / "clusterfx").rglob("*.py"))]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    wrong = []
    for path in FILES:
        _, layer, *rest = path.with_suffix("").parts
        if layer in ("__init__", "__main__", "cli"):
            continue
        for package, *names in imports(path):
            if package == "clusterfx":
                allowed = bool(names) and names[0] in MAY_IMPORT[layer] | {layer}
                if allowed and names[0] == layer == "designs":
                    allowed = names[1] == rest[0]
            else:
                allowed = layer != "numerics" or package not in ("pandas", "formulaic")
            wrong += [] if allowed else [(str(path), package, names)]
    assert wrong == []


@pytest.mark.parametrize("module", [cfx, cfx.datasets, cfx.inferference])
def test_public_names_have_an_example(module):
    for name in module.__all__:
        value = getattr(module, name)
        members = inspect.getmembers(value) if value is cfx.Results else []
        for part in [value, *(member for key, member in members if not key.startswith("_"))]:
            assert inspect.ismodule(part) or ">>>" in inspect.getdoc(part), (name, part)

import ast

from support import ROOT

LAYERS = [
    "_numerics",
    "kernels",
    "_space",
    "_model",
    "_analysis",
    "_bifurcation",
    "_sweep _fitting",
    "catalogue",
    "_files plot",
    "_cli",
]
HEIGHT = {name: i for i, names in enumerate(LAYERS) for name in names.split()}


def test_imports_run_one_way():
    upward = [
        (path.name, node.module)
        for folder, height in HEIGHT.items()
        for path in (ROOT / "jaxmeta" / folder).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
        if HEIGHT[node.module.split(".")[0]] >= height
    ]
    assert not upward

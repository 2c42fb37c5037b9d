"""The package's structure, read from its source: layers, circles, and who may look inside a model."""

import ast
import graphlib
import importlib.util
from typing import NamedTuple

import pytest
from support import ROOT

# A module may import from its own folder and from earlier lines.
LAYERS = [
    "_types _modules _machine _writing _settings",
    "_numerics",
    "_tracing",
    "_compiler",
    "_results",
    "kernels",
    "_space",
    "_model",
    "_system",
    "_analysis",
    "_bifurcation",
    "_sweep _fitting",
    "catalogue",
    "_files plot",
    "_cli",
    "__main__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
ARGUMENT_CHECKS = ("jaxmeta._results.checks", "jaxmeta._results.messages")


class Import(NamedTuple):
    importer: str
    # The module that holds what is imported.
    target: str
    # Whether it was reached by a public name.
    public: bool


def folder(module):
    return [*module.split("."), ""][1]


class Source:
    """The parsed modules of a package. A stub counts as part of the module beside it."""

    def __init__(self, root):
        self.nodes, self.packages, self.lazy = {}, set(), {}
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.pyi")]):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            module = name.removesuffix(".__init__")
            if module != name:
                self.packages.add(module)
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            self.nodes.setdefault(module, []).extend(nodes)
            if path.name == "__init__.pyi":
                self.lazy |= {
                    f"{module}.{bound}": name
                    for node in nodes
                    for bound, name in self._named(module, node)
                }

    def _named(self, module, node):
        """(name bound, dotted name imported) for each import that a node makes."""
        package = module if module in self.packages else module.rpartition(".")[0]
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.asname, alias.name
                if not alias.asname:
                    yield (alias.name.partition(".")[0],) * 2
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield alias.asname or alias.name, f"{base}.{alias.name}"
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("import_module", "__import__", "lazy_loader.load")
        ):
            name, *rest = [*node.args, *(keyword.value for keyword in node.keywords)]
            assert isinstance(name, ast.Constant), f"{module} imports a computed name"
            anchor = rest[0].value if rest and isinstance(rest[0], ast.Constant) else package
            yield None, importlib.util.resolve_name(name.value, anchor)

    def _holder(self, name):
        """The module in which a dotted name is found, through any lazy names."""
        while name not in self.nodes:
            name = self.lazy.get(name, name.rpartition(".")[0])
        return name

    def imports(self):
        found = set()
        for module, nodes in self.nodes.items():
            named = [pair for node in nodes for pair in self._named(module, node)]
            names, bound = [name for _, name in named], dict(named)
            # After `import jaxmeta as jm`, `jm.sweep` is an import too.
            for node in nodes:
                if isinstance(node, ast.Attribute):
                    first, _, rest = ast.unparse(node).partition(".")
                    if bound.get(first) in self.packages:
                        names.append(f"{bound[first]}.{rest}")
            found |= {
                Import(module, self._holder(name), "._" not in name)
                for name in names
                if name.partition(".")[0] == "jaxmeta"
            }
        return sorted(one for one in found if one.importer != one.target)

    def upward(self):
        def allowed(importer, target):
            # The root only lists names; those that are used count by themselves.
            if "" in (importer, target) or importer == target:
                return True
            return HEIGHT[target] < HEIGHT[importer] or HEIGHT[target] == HEIGHT[importer] == 0

        return [
            f"{one.importer} -> {one.target}"
            for one in self.imports()
            if not allowed(folder(one.importer), folder(one.target))
        ]

    def circle(self):
        graph = graphlib.TopologicalSorter()
        for one in self.imports():
            if one.target != "jaxmeta":
                graph.add(one.importer, one.target)
        try:
            graph.prepare()
        except graphlib.CycleError as error:
            return error.args[1]
        return None

    def _private_names(self, chosen):
        """The private methods and fields of the classes in the chosen modules."""
        names = set()
        for module in filter(chosen, self.nodes):
            for cls in (node for node in self.nodes[module] if isinstance(node, ast.ClassDef)):
                for node in cls.body:
                    names.add(getattr(getattr(node, "target", None), "id", ""))
                    names.add(getattr(node, "name", ""))
                    names |= {getattr(target, "id", "") for target in getattr(node, "targets", ())}
        return {name for name in names if name.startswith("_") and not name.endswith("__")}

    def looks_inside_models(self):
        """Reads of a private name that only `_model` defines, or of any on something called a model."""
        inside = ("_model", "_system")
        only_models = self._private_names(lambda module: folder(module) == "_model")
        only_models -= self._private_names(lambda module: folder(module) != "_model")
        # A named tuple's own public names, which a rule's `x` keeps.
        only_models -= {"_fields", "_asdict", "_replace"}
        found = []
        for module in (module for module in self.nodes if folder(module) not in inside):
            for node in self.nodes[module]:
                match node:
                    case ast.Attribute(owner, name):
                        pass
                    case ast.Call(ast.Name("getattr" | "hasattr"), [owner, ast.Constant(name), *_]):
                        pass
                    case _:
                        continue
                if name.startswith("_") and not name.endswith("__"):
                    owner = ast.unparse(owner)
                    if owner.endswith("model") or (name in only_models and owner != "self"):
                        found.append(f"{module}, line {node.lineno}: {owner}.{name}")
        return found


@pytest.fixture(scope="module")
def source():
    return Source(ROOT / "jaxmeta")


def test_every_module_has_a_layer(source):
    assert {folder(module) for module in source.nodes} - {""} <= set(HEIGHT)


def test_imports_run_one_way(source):
    assert not (found := source.upward()), "\n".join(found)


def test_there_is_no_import_circle(source):
    assert not source.circle()


def test_only_the_model_and_the_system_look_inside_a_model(source):
    assert not (found := source.looks_inside_models()), "\n".join(found)


def test_the_catalogue_is_built_from_public_names(source):
    assert not [
        one
        for one in source.imports()
        if folder(one.importer) == "catalogue" != folder(one.target)
        if not one.public and one.target not in ARGUMENT_CHECKS
    ]


def sample(tmp_path, text, file="_space/inner/low.py"):
    files = {
        "__init__.py": "",
        "__init__.pyi": "from ._model.high import Model as Model",
        "_model/__init__.py": "",
        "_model/high.py": "from .._space.inner import low\nclass Model:\n    _secret: int",
        "_space/__init__.py": "",
        "_space/inner/__init__.py": "",
        "_space/inner/low.py": "",
    }
    for name, content in (files | {file: text}).items():
        path = tmp_path / "jaxmeta" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    return Source(tmp_path / "jaxmeta")


@pytest.mark.parametrize("file", ["_space/inner/low.py", "_space/inner/low.pyi"])
@pytest.mark.parametrize(
    "text",
    [
        "from ..._model.high import Model",
        "from ..._model import high",
        "from ... import Model",
        "from jaxmeta import Model as M",
        "from jaxmeta._model.high import *",
        "import jaxmeta._model.high",
        "import jaxmeta as jm\njm.Model.build()",
        "import jaxmeta\njaxmeta.Model",
        "from ... import _model\n_model.high.Model",
        "def f():\n    from ..._model import high",
        "if TYPE_CHECKING:\n    from ..._model.high import Model",
        "importlib.import_module('jaxmeta._model.high')",
        "import_module('..._model.high', __package__)",
        "import_module('.high', package='jaxmeta._model')",
        "__import__('jaxmeta._model.high')",
    ],
)
def test_every_form_of_import_is_seen(text, file, tmp_path):
    found = sample(tmp_path, text, file)
    assert "jaxmeta._space.inner.low -> jaxmeta._model.high" in found.upward()
    assert set(found.circle()) == {"jaxmeta._space.inner.low", "jaxmeta._model.high"}


@pytest.mark.parametrize("text", ["m._secret", "self.model._other", "getattr(m, '_secret')"])
def test_a_look_inside_a_model_is_seen(text, tmp_path):
    found = sample(tmp_path, f"import numpy\nstate._replace(x=1)\n{text}")
    assert len(found.looks_inside_models()) == 1
    assert not found.upward()
    assert not found.circle()

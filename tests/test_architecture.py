"""The package keeps to its layers and its style."""

import ast
import graphlib
import re

import pytest
from helpers import ROOT

from pymediate.methods.registry import METHODS

PACKAGE = ROOT / "pymediate"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def order_in_manual(table):
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page.split("|---|---|")[table], re.MULTILINE)
    return re.findall(r"`(\w+)", " ".join(cells))


def test_imports_point_one_way_along_the_layers_of_the_manual():
    order = order_in_manual(1)
    assert set(order) == set(map(layer_of, TREES))
    for path, tree in TREES.items():
        for package, target, *_ in imports(tree):
            assert package != "formulaic" or layer_of(path) == "design"
            if package == "pymediate":
                assert order.index(target) <= order.index(layer_of(path)), (path, target)


def test_so_do_those_inside_the_methods():
    order, parts = order_in_manual(2), {}
    for path in TREES:
        if layer_of(path) == "methods" and path.parts[1] != "__init__.py":
            parts[path] = path.parts[1].removesuffix(".py")
    assert set(order) == set(parts.values())
    for path, part in parts.items():
        for names in imports(TREES[path]):
            if names[:2] == ["pymediate", "methods"]:
                assert order.index(names[2]) <= order.index(part), (path, names)


def test_no_modules_import_one_another_in_a_circle():
    """Imports inside a function, or for types alone, count too."""
    modules = {path.with_suffix("").parts: tree for path, tree in TREES.items()}
    graph = {
        module: {
            target
            for names in imports(tree)
            for target in (tuple(names[1:]), tuple(names[1:-1]), (*names[1:-1], "__init__"))
            if names[0] == "pymediate" and target in modules and target != module
        }
        for module, tree in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_nothing_outside_the_methods_asks_which_one_it_holds():
    names = {method.name for method in METHODS}
    classes = {c.__name__ for method in METHODS for c in (method, method.options_class)}
    for path, tree in TREES.items():
        if layer_of(path) == "methods" or path.name in ("descriptions.py", "counterpart.py"):
            continue
        assert not classes & {parts[-1] for parts in imports(tree)}, path
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                compared = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not names & compared, (path, node.lineno)


@pytest.mark.parametrize("layer", sorted(set(map(layer_of, TREES))))
def test_no_text_is_multiplied_by_a_condition(layer):
    def is_words(node):
        if isinstance(node, ast.List):
            return any(map(is_words, node.elts))
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return isinstance(node, ast.JoinedStr) or (is_text and any(map(str.isalpha, node.value)))

    for path in [path for path in TREES if layer_of(path) == layer]:
        for node in ast.walk(TREES[path]):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                assert not is_words(node.left), (path, node.lineno)

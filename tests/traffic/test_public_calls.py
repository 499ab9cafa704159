"""The traffic models use nothing that a user could not. import-linter guards the modules, and this the names."""

import ast
from pathlib import Path

import pytest

import crnflow as cf

MODELS = Path(cf.__file__).parent / "traffic" / "_models"
TREES = {path.relative_to(MODELS): ast.parse(path.read_text("utf-8")) for path in MODELS.rglob("*.py")}
NODES = [(path, node) for path, tree in TREES.items() for node in ast.walk(tree)]


@pytest.mark.parametrize("package", [cf, cf.calibration])
def test_only_listed_names_are_imported(package):
    imported = {
        alias.name
        for _, node in NODES
        if isinstance(node, ast.ImportFrom) and node.module == package.__name__
        for alias in node.names
    }
    assert imported
    assert imported <= set(package.__all__)


def test_no_private_attribute_is_used_but_the_traffic_models_own():
    own = {node.name for _, node in NODES if isinstance(node, ast.FunctionDef)}
    attributes = [(path, node) for path, node in NODES if isinstance(node, ast.Attribute)]
    own |= {node.attr for _, node in attributes if isinstance(node.ctx, ast.Store)}
    model = cf.Model.from_text("A -> 0, 1")
    of_the_core = {*dir(model), *dir(cf.simulate(model, {}, [0]))}
    private = [(path, node.attr) for path, node in attributes if node.attr[0] == "_" and node.attr[1] != "_"]
    assert private
    assert [(path, name) for path, name in private if name not in own or name in of_the_core] == []

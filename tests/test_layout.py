"""The package's layout, as far as import-linter's contracts do not state it."""

import ast
from collections import defaultdict
from pathlib import Path

import networkx as nx
import pytest

import crnflow

PACKAGE = Path(crnflow.__file__).parent


@pytest.fixture(scope="module")
def trees():
    """Each module's syntax tree, by the parts of its path. A folder's own is under ``__init__``."""
    return {
        path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_bytes())
        for path in PACKAGE.rglob("*.py")
    }


def imported(node):
    """The dotted names that run code imports, also within functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not isinstance(node, ast.expr) and not (
        isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)
    ):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def circles(trees):
    """In any folder, the files and subfolders that import each other, directly or not."""
    graph = nx.DiGraph()
    for module, tree in trees.items():
        for package, *parts in (name.split(".") for name in imported(tree)):
            homes = [(*parts, "__init__"), tuple(parts), tuple(parts[:-1]), (*parts[:-1], "__init__")]
            target = (
                next((home for home in homes if home in trees), module) if package == "crnflow" else module
            )
            if target != module:
                depth = next(
                    depth
                    for depth, pair in enumerate(zip(module, target, strict=False), 1)
                    if len(set(pair)) > 1
                )
                graph.add_edge("/".join(module[:depth]), "/".join(target[:depth]))
    return [sorted(group) for group in nx.strongly_connected_components(graph) if len(group) > 1]


def test_no_folder_imports_in_a_circle(trees):
    assert circles(trees) == []


def test_a_circle_through_two_subfolders_is_found():
    sources = {
        ("a", "x", "one"): "from crnflow.a.y.two import f",
        ("a", "x", "other"): "",
        ("a", "y", "two"): "def f():\n    from crnflow.a.x import other",
    }
    assert circles({module: ast.parse(text) for module, text in sources.items()}) == [["a/x", "a/y"]]


def test_no_two_classes_have_one_name(trees):
    homes = defaultdict(list)
    for module, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append("/".join(module))
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}

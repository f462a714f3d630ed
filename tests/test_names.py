"""A stranger can find out how a part works."""

import ast

from tests.support import ROOT

MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for package in ("codec", "sim")
    for path in (ROOT / package).rglob("*.py")
}
CLASSES = [node for tree in MODULES.values() for node in tree.body if type(node) is ast.ClassDef]


def test_each_module_and_each_long_class_has_a_docstring():
    assert [path for path, tree in MODULES.items() if not ast.get_docstring(tree)] == []
    long = [node for node in CLASSES if node.end_lineno - node.lineno >= 25]
    assert long and [node.name for node in long if not ast.get_docstring(node)] == []

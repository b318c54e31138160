"""The package's folders keep to the order of the tables in docs/code.md."""

import ast
import graphlib
import re

from helpers import ROOT

SOURCE = ROOT / "jaxsqp" / "_src"
PAGE = (ROOT / "docs" / "code.md").read_text()
METHODS = "active_set", "interior", "limited_memory", "luo2011"
ORDER = [
    tuple(name.removesuffix(".py").strip("/").split("/"))
    for cell in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)
    for name in re.findall(r"`(.*?)`", cell)
]
MODULES = {
    path.relative_to(SOURCE).with_suffix("").parts: path
    for path in SOURCE.rglob("*.py")
    if path.stem != "__init__"
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsqp"):
            origin = tuple(node.module.split(".")[2:])
            yield from [origin] if origin in MODULES else [(*origin, a.name) for a in node.names]


USES = {module: set(imports(path)) for module, path in MODULES.items()}


def test_the_tables_list_every_folder():
    in_method = {module[:2] for module in MODULES if module[0] in (*METHODS, "driver")}
    assert sorted(ORDER) == sorted({module[:1] for module in MODULES} | in_method)


def test_imports_point_down():
    def rank(module):
        return [ORDER.index(module[:depth]) for depth in (1, 2) if module[:depth] in ORDER]

    assert [(a, b) for a in USES for b in USES[a] if rank(b) < rank(a)] == []
    assert set(graphlib.TopologicalSorter(USES).static_order()) == set(MODULES)


def test_only_the_interface_knows_a_method():
    users = {a for a in USES for b in USES[a] if b[0] in METHODS and b[0] != a[0]}
    assert users == {("interface", "program")}

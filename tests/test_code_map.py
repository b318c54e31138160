import re

from helpers import ROOT

SOURCE = ROOT / "jaxsqp" / "_src"
MODULES = {path.stem: path for path in SOURCE.rglob("*.py") if path.stem != "__init__"}


def imports(path):
    statements = re.findall(
        r"^from jaxsqp\._src(\S*) import (\([^)]*\)|.*)", path.read_text(), re.MULTILINE
    )
    packages = ("", ".ingredients", ".interop", ".rolling")
    return {
        name
        for origin, names in statements
        for name in re.findall(r"\w+", names if origin in packages else origin)
    } & MODULES.keys()


def test_the_code_map_lists_every_module_above_those_it_imports():
    listed = re.findall(
        r"^\| `(?:\w+/)?(\w+)\.py`", (ROOT / "docs" / "code.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(MODULES)
    upward = [
        (name, used)
        for name in listed
        for used in imports(MODULES[name])
        if listed.index(used) <= listed.index(name)
    ]
    assert upward == []

"""The package keeps the shape that docs/code-map.md describes."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted(path for path in (ROOT / "normopt").rglob("*.py") if path != ROOT / "normopt/__init__.py")
every_module = pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT / "normopt")))

PARAGRAPHS = (ROOT / "docs/code-map.md").read_text(encoding="utf-8").split("\n\n")
TABLE = next(paragraph for paragraph in PARAGRAPHS if paragraph.startswith("| Place in"))
DEPTH = {name: row for row, line in enumerate(TABLE.splitlines()) for name in re.findall(r"`(\w+)", line.split("|")[1])}
# Places that stand above these others, or beside them, and yet must know nothing of them.
STRANGERS = {
    "specs": {"solvers"},
    "problem": {"basis"},
    "basis": {"problem"},
    "youla": {"basis"},
    "solvers": {"problem"},
}
CONVENIENCES = {("design", "save"), ("design", "reduce"), ("design", "discretize"), ("design", "tighten")}


def imports(node, function=None):
    """Each place of the package that is imported, with the function in which that happens."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            assert not getattr(child, "level", 0), "imports are absolute"
            prefix = f"{child.module}." if isinstance(child, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in child.names)
            yield from ((name[1], function) for name in names if name[0] == "normopt")
        yield from imports(child, child.name if isinstance(child, ast.FunctionDef) else function)


def upward(place, source):
    return {
        target
        for target, function in imports(ast.parse(source))
        if (DEPTH[target] < DEPTH[place] or target in STRANGERS.get(place, ()))
        and (place, function) not in CONVENIENCES
    }


@every_module
def test_imports_point_down_the_table(path):
    place = path.relative_to(ROOT / "normopt").parts[0].removesuffix(".py")
    assert not upward(place, path.read_text(encoding="utf-8"))


def test_an_upward_import_is_noticed():
    assert upward("design", "from normopt.synthesis.run import synthesize") == {"synthesis"}
    assert upward("lti", "def late():\n    from normopt import problem") == {"problem"}
    assert upward("paper", "import normopt.controller.check, normopt.lti.system") == {"controller"}


@every_module
def test_no_module_reaches_through_an_underscore_of_another(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    own = {getattr(node, "name", getattr(node, "id", None)) for node in nodes if not isinstance(node, ast.alias)}
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own - {"_replace", "_exit"}
    read |= {node.name for node in nodes if isinstance(node, ast.alias)}
    assert not {name for name in read if re.match("_[^_]", name)}


@every_module
def test_no_module_changes_the_warning_filters(path):
    """They belong to the whole process, so two threads that restore them can leave every warning off."""
    assert not re.search("catch_warnings|simplefilter|filterwarnings", path.read_text(encoding="utf-8"))

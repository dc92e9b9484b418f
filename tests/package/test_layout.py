import ast
import importlib.util
import re

from tests.helpers import ROOT, run_python

LAYERS = [
    "_numerics",
    "_runtime",
    "_observations",
    "_model",
    "_fitting",
    "_inference",
    "_studies",
    "_app",
]


def imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_only_point_down():
    folders = {path.parent.name for path in (ROOT / "mmljax").glob("*/__init__.py")}
    assert folders == set(LAYERS)
    for place, layer in enumerate(LAYERS):
        allowed = {*LAYERS[: place + 1], "__version__", "_moved"}
        for path in (ROOT / "mmljax" / layer).rglob("*.py"):
            own = [name.split(".") for name in imported_by(path) if name.startswith("mmljax")]
            assert {tuple(parts[1:2]) for parts in own} <= {(x,) for x in allowed}, path


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "mmljax").rglob("*.py"))
    names = [x for text in sources for x in re.findall(r"^class ([A-Z]\w*)", text, re.M)]
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import mmljax, mmljax._app.cli
assert all(jax.config.values[name] == value for name, value in before.items())
print([*{"jaxopt", "matplotlib", "pandas", "distributed", "openpyxl", "optax"} & set(sys.modules)])
"""
    assert run_python(code).strip() == "[]"


def test_a_first_answer_does_not_wait_for_scipys_special_functions():
    code = """
import sys, mmljax
mmljax.fit([3.0, 5.0, 8.0, 13.0]).quantile_interval(0.1)
print("scipy.special" in sys.modules)
"""
    assert run_python(code).strip() == "False"

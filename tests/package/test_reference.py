"""The docstrings from which the reference is made, and their examples."""

import ast
import doctest
import importlib
import inspect
import pydoc
import re

import pytest
from matplotlib import pyplot

import mmljax as mml
from tests.helpers import ROOT

FUNCTIONS = [name for name in mml.__all__ if inspect.isfunction(getattr(mml, name))]
# They take any arguments of their kind.
NEVER_RAISE = {"censored_log_determinant"}


def examples():
    """From the source, since doctest's own search goes by ``__module__``, which we change."""
    for path in sorted((ROOT / "mmljax").rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                text = ast.get_docstring(node) or ""
                if ">>>" in text:
                    yield pytest.param(module, text, id=f"{path.stem}.{node.name}")


@pytest.mark.parametrize(("module", "text"), list(examples()))
def test_an_example_prints_what_it_shows(module, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    names = dict(vars(importlib.import_module(module)))
    example = doctest.DocTestParser().get_doctest(text, names, module, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    pyplot.close("all")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_result_errors_and_use(name):
    function = getattr(mml, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    arguments = text.partition("Args:")[2].partition("\n\n")[0]
    assert re.findall(r"^    (\w+):", arguments, re.M) == list(signature.parameters)
    assert "Returns:" in text or signature.return_annotation is None
    assert "Raises:" in text or name in NEVER_RAISE
    assert "Examples:" in text and ">>>" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_shows_no_private_path(name):
    assert not re.search(r"mmljax\._|jaxtyping", pydoc.render_doc(getattr(mml, name)))


def test_the_reference_has_every_public_name():
    pages = "".join(x.read_text(encoding="utf-8") for x in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: mmljax\.(\w+)", pages, re.M)) == sorted(mml.__all__)

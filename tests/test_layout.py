"""Data flows one way: input, `_data`, `_core`, labelled result."""

import ast
import sys
from pathlib import Path

import pytest

import elsurv

ROOT = Path(elsurv.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


@pytest.mark.parametrize("path", sorted((ROOT / "_core").rglob("*.py")), ids=lambda path: path.name)
def test_the_core_imports_numpy_and_scipy_only(path):
    allowed = {"numpy", "scipy", *sys.stdlib_module_names}
    assert [
        name for name in imports(path) if name.split(".")[0] not in allowed and not name.startswith("elsurv._core")
    ] == []


def test_the_data_layer_does_not_know_of_fitters_or_reports():
    names = [name for path in (ROOT / "_data").glob("*.py") for name in imports(path)]
    assert names and not [name for name in names if name.startswith(("elsurv.fitters", "elsurv.reporting"))]

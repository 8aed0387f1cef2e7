"""Imports run one way, as the table in docs/contributing.md says, and no test file is imported."""

import ast
import sys
from pathlib import Path

import pytest

import elsurv

ROOT = Path(elsurv.__file__).parent
ANYWHERE = {"_errors", "_parallel", "_segments", "_types"}
SHARED = {"_base", "_inference", "_core", "reporting", "estimands", "_data"}
FAMILIES = {"_hazard", "_mean", "_curves", "_interval", "_cox", "_parametric", "_aft"}
MAY_IMPORT = {
    "trial": SHARED | FAMILIES | {"many", "_k_sample"},
    "many": SHARED | FAMILIES | {"_k_sample"},
    "_k_sample": SHARED | {"_hazard", "_mean", "_interval"},
    "_wilks": SHARED,
    "_curves": SHARED | {"_mean", "_interval"},
    "_hazard": SHARED | {"_interval"},
    "_mean": SHARED | {"_interval"},
    "_interval": SHARED,
    "_cox": SHARED,
    "_parametric": SHARED,
    "_aft": SHARED,
    "_base": {"_inference", "reporting", "estimands", "_data"},
    "_inference": {"_core", "estimands", "_data"},
    "reporting": {"_data"},
    "estimands": {"_data"},
    "_data": set(),
    "_core": set(),
    "datasets": set(),
    "exceptions": set(),
    "_errors": set(),
    "_parallel": set(),
    "_segments": set(),
    "_types": set(),
}
FILES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def tree(path):
    return ast.parse((ROOT / path).read_text(encoding="utf-8"))


def imports(path):
    for node in ast.walk(tree(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def libraries(paths):
    return {name[0] for path in paths for name in imports(path)} - set(sys.stdlib_module_names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_each_part_imports_only_what_it_may(part):
    paths = [path for path in FILES if Path(path.parts[0]).stem == part]
    allowed = MAY_IMPORT[part] | ANYWHERE | {part}
    imported = [(path, name) for path in paths for name in imports(path) if name[0] == "elsurv"]
    assert paths
    assert [(path, name) for path, name in imported if name[1] not in allowed] == []


def test_every_part_is_in_the_table():
    assert {Path(path.parts[0]).stem for path in FILES} == set(MAY_IMPORT)


def test_the_core_needs_numpy_and_scipy_only():
    assert libraries(path for path in FILES if path.parts[0] == "_core") == {"numpy", "scipy", "elsurv"}


def test_the_fitters_do_no_linear_algebra():
    nodes = [node for path in FILES if "fitter" in path.name for node in ast.walk(tree(path))]
    assert nodes
    assert not any(isinstance(node, ast.MatMult) or getattr(node, "attr", "") == "linalg" for node in nodes)


def test_nothing_imports_a_test_file():
    """A builder that several files need belongs in a `support.py`."""
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    imported = [(path, name) for path in paths for name in imports(path) if name[0] == "tests"]
    assert imported
    assert [(path, name) for path, name in imported if any(part.startswith("test_") for part in name)] == []

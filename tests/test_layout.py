"""Imports run one way, and importing the package has no side effect."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxtraj as jt

PACKAGE = Path(jt.__file__).parent
ORDER = ["base", "symbolic", "optim", "core", "nonsmooth", "local", "search", "api", "duality", "equations"]
ORDER += ["problems", "plot", "scipy", "cli", "__init__", "__main__"]


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxtraj."):
                assert ORDER.index(node.module.split(".")[1]) <= layer, f"{path} imports {node.module}"


def test_every_public_name_has_a_docstring():
    assert [name for name in jt.__all__ if not getattr(jt, name).__doc__] == []
    assert set(jt.__all__) <= set(dir(jt))


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxtraj
assert before == dict(jax.config.values)
assert not {"cvxpy", "matplotlib", "diffrax", "optax", "casadi"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)

"""Imports run one way, and importing the package has no side effect."""

import ast
import collections
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import jaxtraj as jt

PACKAGE = Path(jt.__file__).parent
ORDER = ["base", "backend", "symbolic", "expressions", "linalg", "optim", "core", "verdict", "nonsmooth"]
ORDER += ["engine", "local", "relaxations", "search", "proofs"]
ORDER += ["api", "equations", "fronts", "infotaxis", "formats", "problems", "plot", "scipy", "cli"]
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}
INSIDE = [name for name in FILES if name not in ("jaxtraj", "jaxtraj.__main__")]
JAXPR_WORDS = {"eqns", "equations", "invars", "outvars", "primitive", "make_jaxpr", "jaxpr", "aval"}
PLATFORM_WORDS = {"default_backend", "default_device", "jax_default_device", "platform", "is_accelerator"}


def imports_of(name):
    """The package's own files that one imports, also inside functions and for type checks."""
    found = set()
    for node in ast.walk(FILES[name]):
        if isinstance(node, ast.ImportFrom):
            found |= {
                full if (full := f"{node.module}.{n.name}") in FILES else node.module for n in node.names
            }
    return found & set(INSIDE)


def test_imports_run_one_way():
    for name in INSIDE:
        for other in imports_of(name):
            assert ORDER.index(other.split(".")[1]) <= ORDER.index(name.split(".")[1]), (
                f"{name} imports {other}"
            )


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({name: imports_of(name) for name in INSIDE}).static_order()
    assert set(order) == set(INSIDE)


def test_only_the_lowest_packages_read_jaxprs():
    for name, tree in FILES.items():
        if name in INSIDE and ORDER.index(name.split(".")[1]) <= ORDER.index("expressions"):
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.search(
                    r"jax\.(extend|_src|interpreters)|jax import .*extend", ast.unparse(node)
                ), name
            elif isinstance(node, ast.Attribute) and (
                node.attr != "equations" or "program" in ast.unparse(node)
            ):
                assert node.attr not in JAXPR_WORDS, f"{name}, line {node.lineno}, reads `.{node.attr}`"


def test_only_the_backend_asks_which_platform_it_is_on():
    for name, tree in FILES.items():
        for node in () if name.startswith("jaxtraj.backend") else ast.walk(tree):
            if isinstance(node, ast.Attribute):
                owner, words = ast.unparse(node.value), {node.attr}
            elif isinstance(node, ast.ImportFrom):
                owner, words = node.module, {alias.name for alias in node.names}
            else:
                continue
            # A mesh that the user gives has `devices` too.
            forbidden = PLATFORM_WORDS | ({"devices", "local_devices"} if owner == "jax" else set())
            assert not words & forbidden, f"{name}, line {node.lineno}"


def test_no_two_classes_have_one_name():
    homes = collections.defaultdict(list)
    for name, tree in FILES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_the_version():
    assert jt.__version__ == importlib.metadata.version("jaxtraj")


def test_every_public_name_has_a_docstring():
    assert [name for name in jt.__all__ if not getattr(jt, name).__doc__] == []
    assert set(jt.__all__) <= set(dir(jt))


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxtraj
jaxtraj.minimize
assert before == dict(jax.config.values)
assert not {"cvxpy", "matplotlib", "diffrax", "optax", "casadi"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)

"""The readers on public models, against Python's own grammar and against what Pyomo writes."""

import ast
import csv
import math
import operator
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import jaxtraj as jt
from jaxtraj.expressions.tape import tape_of
from jaxtraj.formats import gams, nl


def listed(data):
    with (data / "minlplib" / "best_known.csv").open() as file:
        return [(data / "minlplib" / f"{row['name']}.gms", row) for row in csv.DictReader(file)]


def test_every_public_model_has_its_listed_size_and_a_tape(data):
    for path, row in listed(data):
        problem = jt.read_gams(path)
        flat = problem.flatten()
        bounding = sum(name.startswith("objvar.") for name in problem.shapes.row_names)
        sizes = (int(row["variables"]), int(row["constraints"]))
        # The list counts the objective variable and its row for some models that bound it.
        assert sizes in [(flat.size + k, flat.rows - bounding + k) for k in {0, min(bounding, 1)}], path.name
        assert (len(flat.integers), problem.maximize) == (int(row["integers"]), row["sense"] == "max")
        assert tape_of(flat.functions.program) is not None, path.name


OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
OPERATIONS |= {ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos}
OPERATIONS |= {"sqr": lambda u: u**2, "power": operator.pow, "abs": abs}


def by_pythons_grammar(node, point, library):
    match node:
        case ast.Constant(value):
            return float(value)
        case ast.Name(name):
            return point[name]
        case ast.BinOp(left, operation, right):
            function, operands = OPERATIONS[type(operation)], [left, right]
        case ast.UnaryOp(operation, operand):
            function, operands = OPERATIONS[type(operation)], [operand]
        case ast.Call(ast.Name(name), operands):
            function = OPERATIONS.get(name) or getattr(library, name)
    return function(*[by_pythons_grammar(operand, point, library) for operand in operands])


def equations(path, point, library):
    """Each equation's name, its relation, and its left side less its right."""
    text = " ".join(line for line in path.read_text().lower().splitlines() if not line.startswith("*"))
    for name, left, relation, right in re.findall(r"(\w+)\.\.([^=]*)=([elg])=([^;]*);", text):
        tree = ast.parse(f"({left}) - ({right})", mode="eval").body
        yield name, relation, by_pythons_grammar(tree, point, library)


def sample(data):
    # Python's parser recurses on a long sum.
    return [path for path, _ in listed(data)[::10] if path.stat().st_size < 8000]


def random_point(model, seed):
    draws = np.random.default_rng(seed).uniform(0.5, 1.5, len(model.variables))
    return {v.name: np.clip(draw, v.lower, v.upper) for v, draw in zip(model.variables, draws)}


def evaluated(model, point):
    """The objective and each row by its name, straight from the graph."""
    nodes, special = [], {"reciprocal": lambda u: 1 / u, "max": np.maximum, "min": np.minimum}

    def total(terms):
        return sum(c * math.prod(nodes[factor] for factor in monomial) for monomial, c in terms)

    for kind, arguments, data in model.graph.nodes:
        if kind in ("input", "sum"):
            nodes.append(point[model.variables[data[1]].name] if kind == "input" else total(data))
        else:
            nodes.append((special.get(kind) or getattr(np, kind))(*(nodes[number] for number in arguments)))
    return {row.name: total(row.value.terms.items()) for row in model.rows}, total(
        model.objective.terms.items()
    )


@np.errstate(all="ignore")
def test_values_agree_with_an_independent_evaluation(data):
    for path in sample(data):
        model = gams.read_model(path)
        point = random_point(model, 0)
        expected = {name: -v if relation == "g" else v for name, relation, v in equations(path, point, np)}
        assert evaluated(model, point)[0] == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True), (
            path.name
        )


def written_by_pyomo(path, original, target):
    """Only the bounds and the sense come from our reader."""
    model, variables = pyo.ConcreteModel(), {}
    for name, lower, upper, _, integer in original.variables:
        variables[name] = pyo.Var(bounds=(lower, upper), domain=pyo.Integers if integer else pyo.Reals)
        model.add_component(name, variables[name])
    for name, relation, value in equations(path, variables, pyo):
        compare = {"e": operator.eq, "l": operator.le, "g": operator.ge}[relation]
        model.add_component(name, pyo.Constraint(expr=compare(value, 0)))
    index = original.objective_variable
    objective = 0 if index is None else variables[original.variables[index].name]
    model.goal = pyo.Objective(expr=objective, sense=pyo.maximize if original.maximize else pyo.minimize)
    model.write(str(target), io_options={"symbolic_solver_labels": True})
    return nl.read_model(target)


@np.errstate(all="ignore")
def assert_same_as_nl(path, folder):
    original = gams.read_model(path)
    written = written_by_pyomo(path, original, folder / "model.nl")
    assert {v._replace(level=None) for v in original.variables} >= set(written.variables), path.name
    assert written.maximize == original.maximize
    assert {(r.name, r.is_equality) for r in written.rows} == {(r.name, r.is_equality) for r in original.rows}
    for seed in range(3):
        point = random_point(original, seed)
        (rows, objective), (expected, value) = evaluated(written, point), evaluated(original, point)
        assert objective == value
        assert rows == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True), path.name


def test_as_nl_files_they_have_the_same_functions(data, tmp_path):
    for path in sample(data):
        assert_same_as_nl(path, tmp_path)

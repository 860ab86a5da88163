"""What a TARGET names: a problem of the catalogue, a model file or a Python file."""

import contextlib
import importlib
import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx

import jaxtraj
from jaxtraj.base.trees import Array
from jaxtraj.core.problem import Problem

if TYPE_CHECKING:
    from jaxtraj.formats.model import Model


class Target(NamedTuple):
    """A problem, and the model that it came from if that was a GAMS or AMPL file."""

    problem: Problem
    model: "Model | None" = None

    def values(self, x: Array, fun: float) -> dict[str, float]:
        """Every variable by its name, from the flat `x`."""
        return self.model.values(x, fun) if self.model else dict(zip(self.problem.names, map(float, x)))


def load(name: str, ignore_start: bool = False) -> Target:
    """Read a target. Only a file whose name ends in `.py` is ever run."""
    path = Path(name)
    is_file = path.suffix.lower() in (".gms", ".nl", ".py")  # Then the catalogue need not be imported.
    looks_like_a_path = path.suffix or path.name != name
    if not is_file and (name in jaxtraj.problems.names() or not (looks_like_a_path or path.exists())):
        target = Target(jaxtraj.problems.get(name))
    elif path.suffix.lower() == ".py":
        target = Target(_from_python(path))
    else:
        reader = "nl" if path.suffix.lower() == ".nl" else "gams"
        model = importlib.import_module(f"jaxtraj.formats.{reader}").read_model(name)
        target = Target(model.problem(), model)
    if ignore_start and target.problem.x0 is not None:
        return target._replace(problem=eqx.tree_at(lambda problem: problem.x0, target.problem, None))
    return target


def _from_python(path: Path) -> Problem:
    path.open().close()  # A missing file is reported as such, and not as a fault in it.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # As `python FILE` does, so that it can import its neighbours.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name=path.stem)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(folder)
    if not isinstance(names.get("problem"), Problem):
        raise ValueError(f"{path} must define `problem`, as in `problem = jaxtraj.Problem(...)`.")
    return names["problem"]

"""Run a quick subset of the tests in a new environment: `python .ci/versions.py newest`, or `lowest`.

`newest` takes the newest Python on the machine and the newest JAX, and checks that installing jaxtraj beside
it changes no version. `lowest` takes the oldest Python that we allow, and each dependency at its floor.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TESTS = ["tests/libraries.py", "tests/nonsmooth/test_sites.py::test_each_form_of_kink_is_seen"]
TESTS += [f"tests/symbolic/test_{name}.py" for name in ("hosted", "matches")]
TESTS += [f"tests/expressions/test_{name}.py" for name in ("primitives", "tape")]
TESTS += [f"tests/backend/test_{name}.py" for name in ("matches", "storing")]


def pythons() -> dict[int, Path]:
    """The interpreters from 3.11 on that are on the path or under pyenv, by their minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {sys.version_info.minor: Path(sys.executable)}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for path in folder.glob("python3.*"):
            match = re.fullmatch(r"python3\.(\d\d)", path.name)
            if match and int(match[1]) >= 11 and int(match[1]) not in found:
                # A shim may lead nowhere, a system's Python may lack pip, and a beta has no wheels yet.
                check = "import ensurepip, sys; sys.exit(sys.version_info.releaselevel != 'final')"
                if not subprocess.run([path, "-c", check], capture_output=True).returncode:
                    found[int(match[1])] = path
    return found


def floors() -> list[str]:
    """Each dependency, pinned to the lowest version that we allow."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = (re.match(r"([\w-]+)>=([\w.]+)", requirement) for requirement in project["dependencies"])
    return [f"{pin[1]}=={pin[2]}" for pin in pins if pin]


def main(end: str, folder: Path) -> None:
    """Install into `folder`, and test what is installed there."""
    found = pythons()
    subprocess.run([found[max(found) if end == "newest" else min(found)], "-m", "venv", folder], check=True)
    python = folder / "bin" / "python"

    def pip(*arguments: str) -> set[str]:
        command = [python, "-m", "pip", "--disable-pip-version-check", *arguments]
        return set(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split("\n"))

    pip("install", "--no-compile", *(["jax"] if end == "newest" else floors()))
    before = pip("freeze")
    pip("install", "--no-compile", str(ROOT), "pytest", "hypothesis")
    if changed := before - pip("freeze"):
        sys.exit(f"Installing jaxtraj replaced {', '.join(sorted(changed))}.")
    subprocess.run([python, "--version"], check=True)
    print(*sorted(before), flush=True)
    # With no `pythonpath`, and not by `-m`, the tests import the installed wheel and not the checkout.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [folder / "bin" / "pytest", "-q", "-o", "pythonpath=", *TESTS]
    sys.exit(subprocess.run(command, cwd=ROOT, env=environment).returncode)


if __name__ == "__main__":
    if sys.argv[1:] not in (["newest"], ["lowest"]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))

"""The command line: `jaxtraj solve`, `jaxtraj verify`, `jaxtraj list` and `jaxtraj STUB -AMPL`."""

import argparse
import contextlib
import functools
import gc
import importlib
import io
import math
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jaxtraj
from jaxtraj.cli import methods

BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 on success, 1 if there is no solution or no proof, and 2 on bad input."""
    began = time.monotonic()
    is_process = arguments is None
    if arguments is None:
        arguments = sys.argv[1:]
        began -= time.process_time()  # It has only imported, so its CPU time is close to its age.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        options = _options(arguments, began)
        # JAX and the command are imported only now, since Pyomo gives `jaxtraj -v` a few seconds to answer.
        import jax

        from jaxtraj.cli import cache

        jax.config.update("jax_enable_x64", True)
        command = importlib.import_module(f"jaxtraj.cli.{options.command}")
        if is_process:
            gc.freeze()  # To search JAX's modules for garbage, chiefly at exit, outlasts a small solve.
        with cache.compilation_cache():
            code = command.run(options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # As after `| head`. Python flushes once more as it exits.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError) as error:
        return _refuse(str(error))
    except KeyboardInterrupt:
        return _INTERRUPTED


def _refuse(cause: str) -> int:
    print(f"jaxtraj: {' '.join(cause.split())}", file=sys.stderr)
    return BAD_INPUT


def _options(arguments: Sequence[str], began: float) -> argparse.Namespace:
    if "-AMPL" not in arguments:
        return _parser().parse_args(arguments, argparse.Namespace(began=began))
    from jaxtraj.cli import ampl

    options = _options(ampl.as_solve(arguments), began)
    options.command = "ampl"
    return options


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _ArgumentParser(
        prog="jaxtraj",
        description="Constrained global optimization in JAX.",
        epilog="As a solver for AMPL and Pyomo: jaxtraj STUB -AMPL [name=value ...]",
    )
    parser.add_argument("-v", "--version", action="version", version=f"jaxtraj {jaxtraj.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="{solve,verify,list}", required=True)
    target = "a name from `jaxtraj list`, a model (.gms or .nl), or a Python file that defines `problem`"

    command = commands.add_parser("solve", help="find the best point of a problem")
    command.set_defaults(command="solve")
    add = command.add_argument
    add("target", metavar="TARGET", help=target)
    add("--method", metavar="NAME", help=f"one of {', '.join(methods.NAMES)} (default: auto)")
    add("--starts", metavar="N", type=_count, help="the number of starts")
    add("--seed", metavar="N", type=_seed, help="the seed of the search (default: 0)")
    add("--time-limit", metavar="SECONDS", type=_seconds, help="report the best point so far after this long")
    add("--tol", metavar="X", type=_positive, help="the tolerance of optimality")
    add(
        "--feasibility-tol", metavar="X", type=_positive, help="the largest violation that counts as feasible"
    )
    add("--ignore-start", action="store_true", help="drop the problem's own start")
    add("--compile", action=argparse.BooleanOptionalAction, help="compile the search at once, or never")
    add("--certify", action="store_true", help="prove a bound on the optimum")
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--plot", metavar="FILE", help="save a picture of the search (.png, .svg or .pdf)")

    command = commands.add_parser("verify", help="check a result and its proof against the problem")
    command.set_defaults(command="verify")
    command.add_argument("target", metavar="TARGET", help=target)
    command.add_argument(
        "result", metavar="RESULT.json", help="from `solve --certify --json`, or a certificate"
    )

    commands.add_parser("list", help="show the catalogue of problems").set_defaults(command="catalogue")
    return parser


def _within(kind: type, least: float, below: float, wanted: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if least <= kind(text) < below:
            return kind(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")


_count = functools.partial(_within, int, 1, 2**31, "a whole number from 1 to 2147483647")
_seed = functools.partial(_within, int, -(2**63), 2**63, "a whole number of 64 bits")
_positive = functools.partial(_within, float, math.ulp(0), math.inf, "a positive number")
_seconds = functools.partial(_within, float, 0, math.inf, "a number of seconds")

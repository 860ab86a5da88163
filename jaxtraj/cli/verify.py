"""`jaxtraj verify`: every claim of a result, checked against the problem itself."""

import argparse
import math
from pathlib import Path

import numpy as np

import jaxtraj
from jaxtraj.cli import targets
from jaxtraj.cli.solve import FORMAT
from jaxtraj.core.evaluation import values_at
from jaxtraj.proofs.certificate.formats import JsonObject, read_json
from jaxtraj.proofs.tree.prover import gap_of
from jaxtraj.verdict.judge import is_feasible

_GAP = 1e-4  # What `solve --certify` asks for.
_ROUNDING = 1e-9  # How far a number may differ, relative to its size or 1, when another machine computes it.
_NUMBER = (int, float, type(None))
_FIELDS = {"success": bool, "certified": bool, "status": str, "x": dict, "certificate": (dict, type(None))}
_FIELDS |= dict.fromkeys(("fun", "violation", "bound"), _NUMBER)


class _Refuted(Exception):
    """A claim does not hold."""


def run(options: argparse.Namespace) -> int:
    """Print what holds. The exit code is 0 only if a certificate proves something and no claim is false."""
    content = _read(Path(options.result))
    target = targets.load(options.target)
    try:
        if "success" in content or "certificate" in content:
            _check_format(content, options.result)
            verdict = _check_result(target, content)
        else:
            certificate = jaxtraj.Certificate.from_dict(content)
            _proven_bound(target, certificate)
            verdict = "the certificate holds" + _caveat(target, certificate)
    except _Refuted as refuted:
        print(f"not verified: {refuted}")
        return 1
    print(f"verified: {verdict}")
    return 0


def _read(path: Path) -> JsonObject:
    content = read_json(path)
    if not isinstance(content, dict):
        raise ValueError(f"{path} is neither a result nor a certificate.")
    return content


def _check_format(result: JsonObject, name: str) -> None:
    if result.get("format") != FORMAT:
        raise ValueError(f"{name} has `format` {result.get('format')!r}, but only {FORMAT} is read.")
    for field, kinds in _FIELDS.items():
        if not isinstance(result.get(field, ...), kinds):
            raise ValueError(f"In {name}, `{field}` is missing or of the wrong type.")
    numbers = [*result["x"].values(), result["fun"], result["violation"], result["bound"]]
    largest = float(np.finfo(float).max)
    if not all(isinstance(number, _NUMBER) and abs(number or 0) <= largest for number in numbers):
        raise ValueError(f"In {name}, each value must be a finite number or null.")


def _check_result(target: targets.Target, result: JsonObject) -> str:
    x, fun, feasible = _check_point(target, result)
    if result["certificate"] is None:
        raise _Refuted("the result has no certificate, so no bound is proven. Solve with `--certify`")
    certificate = jaxtraj.Certificate.from_dict(result["certificate"])
    bound, caveat = _proven_bound(target, certificate), _caveat(target, certificate)
    sense, claimed = -1 if target.problem.maximize else 1, result["bound"]
    if claimed is not None:
        _check_bound(target, "the result", claimed, bound)
    if sense * bound == math.inf:
        return f"the problem has no feasible point{caveat}"
    if result["status"] == "infeasible" and (feasible or result["certified"]):
        raise _Refuted("the result claims to be infeasible, which its certificate does not prove")
    gap = _gap(target, certificate, x, fun, bound) if feasible else math.inf
    if gap <= _GAP + _ROUNDING:
        return f"the point is a global optimum, to a gap of {gap:.2g}{caveat}"
    if result["certified"]:
        raise _Refuted(f"the result claims to be certified, but the gap is {gap:.2g}")
    return f"the bound holds, but leaves a gap of {gap:.2g}{caveat}"


def _gap(
    target: targets.Target, certificate: jaxtraj.Certificate, x: np.ndarray, fun: float, bound: float
) -> float:
    """The gap, as it was measured when the certificate's format was written."""
    size = max(1, abs(fun))
    if certificate.tolerances is not None:
        size = gap_of(target.problem, _GAP, certificate.tolerances).at(x) / _GAP
    distance = max(bound - fun if target.problem.maximize else fun - bound, 0)
    return distance and (distance / size if size else math.inf)


def _caveat(target: targets.Target, certificate: jaxtraj.Certificate) -> str:
    """What the last line adds for a certificate that covers fewer points than `solve` calls feasible."""
    own, usual = certificate.tolerances, target.problem.flatten().tolerances
    if own is None:
        return ", but only for constraints that hold in exact arithmetic"
    is_narrower = own.feasibility < usual.feasibility or own.allows_rounding < usual.allows_rounding
    return f", for a tolerance of {own.feasibility:.3g}" * bool(is_narrower)


def _check_point(target: targets.Target, result: JsonObject) -> tuple[np.ndarray, float, bool]:
    """The result's `x`, the value there, and whether it is feasible."""
    problem, given = target.problem.flatten(), result["x"]
    x = np.array([given.get(name) for name in target.problem.names], problem.dtype)
    fun, rows = values_at(problem, x)
    fun, violation = float(fun), float(problem.violation(x, rows))
    fun = -fun if target.problem.maximize else fun
    values = target.values(x, fun)
    if values.keys() != given.keys():
        raise _Refuted(
            f"the result and the problem differ in the variable {min(values.keys() ^ given.keys())!r}"
        )
    print(f"{'fun':<11}{fun:.10g}\n{'violation':<11}{violation:.2g}")
    # Rounding goes with the size of a function's terms, which for a value near 0 only the tolerance hints at.
    tolerance = float(problem.tolerances.feasibility)
    claims = [("fun", result["fun"], fun), ("violation", result["violation"], violation)]
    for name, claimed, value in claims + [(name, given[name], value) for name, value in values.items()]:
        if claimed is None and not math.isfinite(value):
            continue
        if claimed is None or not math.isclose(claimed, value, rel_tol=tolerance / 100, abs_tol=tolerance):
            raise _Refuted(f"the result gives `{name}` as {claimed}, but at its `x` that is {value:.10g}")
    feasible = bool(is_feasible(problem, x, rows)) and math.isfinite(fun)
    if (result["success"] or result["status"] == "converged") and not feasible:
        raise _Refuted(f"the result claims success, but its `x` has a violation of {violation:.2g}")
    return x, fun, feasible


def _proven_bound(target: targets.Target, certificate: jaxtraj.Certificate) -> float:
    try:
        bound = float(certificate.verify(target.problem))
    except ValueError as error:
        raise _Refuted(str(error).rstrip(".")) from None
    print(f"{'bound':<11}{bound:.10g}\n{'covers':<11}{certificate.scope}")
    _check_bound(target, "the certificate", certificate.bound, bound)
    return bound


def _check_bound(target: targets.Target, claimant: str, claimed: float, proven: float) -> None:
    is_weaker = proven > claimed if target.problem.maximize else proven < claimed
    is_close = math.isclose(claimed, proven, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
    if math.isnan(proven) or (is_weaker and not is_close):
        raise _Refuted(f"{claimant} claims the bound {claimed:.10g}, but only {proven:.10g} is proven")

"""A certificate as strict JSON, in every format that was ever written. No rule ever changes its meaning."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, TypedDict

import numpy as np

from jaxtraj.proofs.certificate.region import Step
from jaxtraj.proofs.quadratic.frame import INDICES

MOST_BYTES = 2**28
"""The largest size of a certificate's file, and of its arrays once they are unpacked."""


JsonObject = dict[str, Any]
"""Fields whose types depend on a file's format, and are checked when it is read."""
_Shape = type | UnionType | int | np.dtype | Sequence["_Shape"] | Mapping[str, "_Shape"]


class ProofRound(TypedDict):
    """Some boxes are taken from those that wait, narrowed by the steps, and split."""

    boxes: np.ndarray
    cutoff: float | None
    steps: list[Step]
    split: dict[str, np.ndarray]


class _StepShape(dict[str, Mapping[str, _Shape]]):
    """The arguments of each rule that a step may name."""


# The shape of the data. A list holds any number of its one item, "?" marks what may be absent, a number
# stands for a table with that many indices before each multiplier, and a dtype for a packed array.
_MULTIPLIERS = {f"{kind}?": count for kind, count in INDICES.items()}
_INDICES, _NUMBERS = np.dtype("<i4"), np.dtype("<f8")
_OF_A_REGION = _StepShape(
    cutoff={"value": float},
    propagate={},
    widen={},
    bound={"multipliers": _MULTIPLIERS},
    empty={"multipliers": _MULTIPLIERS},
    ball={"variables": [int], "multipliers": _MULTIPLIERS},
    tighten={"sides": [{"factor": int, "multipliers": _MULTIPLIERS}]},
)
_LANES = {"lanes": _INDICES}
_PLACES = _LANES | {"nodes": _INDICES, "places": _NUMBERS}
_OF_BOXES = _StepShape(
    contract=_LANES,
    slopes=_LANES | {"weights": np.dtype("<f4")},
    cuts=_PLACES | {"boxes": _INDICES, "variants": np.dtype("u1"), "weights": _NUMBERS},
    quadratic=_LANES | {"steps": [_OF_A_REGION]},
)
_CLAIM = {
    "problem": {"variables": int, "inequalities": int, "equalities": int, "maximize": bool},
    "bound": float | None,
    "unit": float,
}
_ROUND = {"boxes": _INDICES, "cutoff": float | None, "steps": [_OF_BOXES], "split": _PLACES}
_ROUND_3 = _ROUND | {"steps": [_StepShape(_OF_BOXES, evaluate=_LANES)]}
_TOLERANCE = {"feasibility": float, "allows_rounding": bool}
_FORMATS = {
    1: {"format": int}
    | _CLAIM
    | {"nodes": [{"steps": [_OF_A_REGION], "split?": {"variable": int, "at": float}}]},
    2: {"format": int} | _CLAIM | {"nodes": int, "slack?": _NUMBERS, "rounds": [_ROUND]},
    3: {"format": int} | _CLAIM | {"nodes": int, "tolerance": _TOLERANCE, "rounds": [_ROUND_3]},
}


def written(content: JsonObject) -> JsonObject:
    """A certificate's content as plain lists and dicts."""
    return _plain(content, _FORMATS[content["format"]])


def read(data: object) -> JsonObject:
    """The inverse of `written`. Raises `ValueError` if the data is malformed or too large."""
    if not isinstance(data, dict) or type(data.get("format")) is not int:
        raise ValueError("This is not a certificate: it has no `format` number.")
    if data["format"] not in _FORMATS:
        raise ValueError(
            f"The certificate has format {data['format']}, and this jaxtraj reads formats 1 to 3."
        )
    return _CertificateReader().parsed(data, _FORMATS[data["format"]], "certificate")


def read_json(path: Path) -> object:
    """The data in a file that is or holds a certificate."""
    with path.open("rb") as file:
        # As bytes, so that the UTF-16 that PowerShell's `>` writes is read too.
        text = b"" if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
    if max(len(text), path.stat().st_size) > MOST_BYTES:
        raise ValueError(f"{path} is too large: a certificate has at most {MOST_BYTES >> 20} MiB.")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None


def _fields(value: JsonObject, shape: Mapping[str, _Shape]) -> dict[str, _Shape]:
    if isinstance(shape, _StepShape):
        return {"rule": str, **shape[value["rule"]]}
    return {name.rstrip("?"): part for name, part in shape.items() if name[-1] != "?" or name[:-1] in value}


def _plain(value: Any, shape: _Shape) -> Any:
    if isinstance(shape, dict):
        return {name: _plain(value[name], part) for name, part in _fields(value, shape).items()}
    if isinstance(shape, list):
        return [_plain(item, shape[0]) for item in value]
    if isinstance(shape, int):
        return [[*map(int, line[:-1]), line[-1]] for line in np.asarray(value).tolist()]
    if isinstance(shape, np.dtype):
        return base64.b64encode(zlib.compress(np.asarray(value, shape).tobytes(), 1)).decode()
    return value.item() if isinstance(value, np.generic) else value


class _CertificateReader:
    def __init__(self) -> None:
        self.bytes_left = MOST_BYTES

    def parsed(self, value: Any, shape: _Shape, name: str) -> Any:
        """The parts of `value` that `shape` names, checked against it."""
        if isinstance(shape, dict):
            _require(isinstance(value, dict), name, "an object")
            if isinstance(shape, _StepShape):
                expected = f"steps whose `rule` is one of {', '.join(shape)}"
                _require(value.get("rule") in list(shape), name, expected)
            fields = _fields(value, shape)
            _require(fields.keys() <= value.keys(), name, f"an object with {', '.join(fields)}")
            return {field: self.parsed(value[field], part, field) for field, part in fields.items()}
        if isinstance(shape, list):
            _require(isinstance(value, list), name, "a list")
            return [self.parsed(item, shape[0], name) for item in value]
        if isinstance(shape, np.dtype):
            return self._unpacked(value, shape, name)
        if isinstance(shape, int):
            lines = self.parsed(value, [list], name)
            fits = (len(a) == shape + 1 and all(map(_is_index, a[:-1])) and _is_number(a[-1]) for a in lines)
            _require(all(fits), name, f"lines of {shape} indices and a finite number")
            return np.array(lines, float).reshape(-1, shape + 1)
        if shape is bool or shape is list or shape is str:
            _require(type(value) is shape, name, f"a {shape.__name__}")
        elif shape is int:
            _require(_is_index(value), name, "a whole number, not below 0")
        elif _is_number(value):
            return float(value)
        else:
            _require(value is None and shape is not float, name, "a finite number")
        return value

    def _unpacked(self, text: str, dtype: np.dtype, name: str) -> np.ndarray:
        unpacking, array = zlib.decompressobj(), None
        try:
            data = unpacking.decompress(base64.b64decode(text, validate=True), self.bytes_left + 1)
            self.bytes_left -= len(data)
            array = np.frombuffer(data, dtype)
        except (ValueError, TypeError, zlib.error):
            pass
        if self.bytes_left < 0:
            raise ValueError(f"The certificate is too large: its arrays exceed {MOST_BYTES >> 20} MiB.")
        is_valid = array is not None and unpacking.eof and np.isfinite(array).all()
        _require(is_valid, name, "a packed array of finite numbers")
        return np.asarray(array)


def _require(condition: bool | np.bool_, name: str, expected: str) -> None:
    if not condition:
        raise ValueError(f"The certificate is malformed: `{name}` must be {expected}.")


def _is_index(value: object) -> bool:
    return type(value) is int and 0 <= value < 2**31


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300

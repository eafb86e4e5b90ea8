"""The base of every result that goes into results.json and comes back from it."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
)

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, in_file
from robustdesign.common.files import decode, read_bytes

MAX_STORED_BYTES = 2**30


def _to_array(value: Any) -> RealArray:
    return np.asarray(value, dtype=float)


def _to_lists(array: RealArray) -> Any:
    return array.tolist()


def _to_short_lists(array: RealArray) -> Any:
    rounded = np.array([float(f"{value:.7g}") for value in array.flat])
    return rounded.reshape(array.shape).tolist()


# Strict JSON has no infinity: it is written as null, and such a field reads null as infinity.
Unlimited = Annotated[float, BeforeValidator(lambda value: math.inf if value is None else value)]
# A real array of any shape, stored exactly. Entries that are not finite come back as NaN.
Matrix = Annotated[RealArray, PlainValidator(_to_array), PlainSerializer(_to_lists)]
# The same, stored to seven digits: for long curves.
Samples = Annotated[
    RealArray, PlainValidator(_to_array), PlainSerializer(_to_short_lists, when_used="json")
]


class Record(BaseModel):
    """An immutable result, whose fields are its keys in results.json.

    A value that may be infinite is `Unlimited`; one that may not exist is ``float | None``.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="null", extra="ignore")


Stored = TypeVar("Stored", bound=Record)


def load_record(kind: type[Stored], path: Path, name: str, newest: int) -> Stored:
    """Read a stored record of a format up to `newest`, from a file or from `name` in a folder."""
    file = path / name if path.is_dir() else path
    with in_file(file):
        try:
            data = json.loads(decode(read_bytes(file, MAX_STORED_BYTES)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}") from None
        version = data.get("format") if isinstance(data, dict) else None
        if not isinstance(version, int):
            what = Path(name).stem
            raise InputError(f"is not a {what} file of robustdesign: it has no format number")
        if version > newest:
            raise InputError(f"has format {version}, which needs a newer robustdesign; upgrade it")
        try:
            return kind.model_validate(data)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"is damaged: {fault['msg']}", *fault["loc"]) from None

"""A MATPOWER case that was saved as a MATLAB .mat file."""

import io
import struct
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers.matlab_expression import Matrix
from saddlenet.scenarios.text import read_bytes

MAX_UNPACKED_BYTES = 256 * 2**20
_HEADER_BYTES, _COMPRESSED = 128, 15


@dataclass
class SavedFields:
    """A case's fields as arrays. One that is no table of numbers can be named, but not read."""

    path: Path
    values: Mapping[str, object]
    version: str | None

    def names(self) -> list[str]:
        return list(self.values)

    def field(self, name: str) -> Matrix | None:
        if (value := self.values.get(name)) is None:
            return None
        if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 2):
            raise InputError(f"{self.path}: mpc.{name} is not a table of real numbers; save the case with savecase")
        return value.astype(float)

    def has(self, name: str) -> bool:
        return name in self.values and bool(np.prod(getattr(self.values[name], "shape", 1)))


def read_mat(path: Path) -> SavedFields:
    from scipy.io import loadmat

    content = read_bytes(path)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a version 7.3 file; in MATLAB, save it again with  save('case.mat', 'mpc', '-v7')")
    try:
        _check_size(content, path)
        with warnings.catch_warnings(action="error"):  # or a damaged variable would become a string
            variables = {name: value for name, value in loadmat(io.BytesIO(content)).items() if name[:2] != "__"}
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(
            f"{path} is not a readable .mat file ({error}); save it again, with -v7 or as a .m file"
        ) from None
    cases = {name: value for name, value in variables.items() if "bus" in (value.dtype.names or ())}
    if not cases:
        return SavedFields(path, variables, "1" if "version" not in variables else _version(variables))
    if len(cases) > 1 or (case := next(iter(cases.values()))).size != 1:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}); save one to a file")
    fields = {name: case[name].item() for name in case.dtype.names}
    return SavedFields(path, fields, _version(fields))


def _version(fields: Mapping[str, object]) -> str | None:
    version = np.ravel(np.asarray(fields.get("version", ())))
    return str(version[0])[:1] if version.size else None


def _check_size(content: bytes, path: Path) -> None:
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    position, room = _HEADER_BYTES, MAX_UNPACKED_BYTES
    while content.startswith(b"MATLAB") and position + 8 <= len(content):
        kind, length = struct.unpack_from(order + "II", content, position)
        element = content[position + 8 : (position := position + 8 + length)]
        room -= len(zlib.decompressobj().decompress(element, room + 1)) if kind == _COMPRESSED else length
        if room < 0:
            limit = MAX_UNPACKED_BYTES // 2**20
            raise InputError(f"{path} unpacks to more than the limit of {limit} MiB; save only the case")

"""Reads the variables of an NPZ or MAT file. Sizes are checked first, and nothing is unpickled."""

import contextlib
import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from torchlqr.errors import InputError, missing_extra
from torchlqr.linalg import Array
from torchlqr.readers.documents import MAX_DEPTH
from torchlqr.readers.text import read_bytes, too_large

MAX_BYTES = 256 * 2**20  # of a plant file, packed or unpacked
MAX_ARRAYS = 100_000
_SPARSE = 5  # a MAT array class
_MATRIX, _COMPRESSED = 14, 15  # MAT element types


@dataclass(frozen=True)
class Opaque:
    """A variable that cannot be used. It is an error only if it is needed."""

    kind: str
    advice: str


MATLAB_OBJECT = Opaque(
    "a MATLAB object",
    "Only MATLAB can read it. There, run [A, B] = ssdata(sys); save('plant.mat', 'A', 'B').",
)
_BROKEN = Opaque("a damaged sparse matrix", "Save the file again.")
_PICKLE = Opaque("a pickled Python object", "It is never loaded. Save plain numeric arrays.")


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception:  # the parsers raise nearly every kind of exception on a damaged file
        raise InputError(f"{path} is damaged or is not {kind}. Save it again.") from None


def read_npz(path: Path, limit: int = MAX_BYTES) -> dict[str, Any]:
    data = io.BytesIO(read_bytes(path, limit))
    variables: dict[str, Any] = {}
    with reading(path, "an NPZ file (numpy.savez)"), zipfile.ZipFile(data) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        if sum(member.file_size for member in members) > limit:
            raise too_large(path, limit)
        for member in members:
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                read = getattr(np.lib.format, f"read_array_header_{1 if old else 2}_0")
                shape, _, dtype = read(file)
                if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
                    raise ValueError("the header promises more than is there")
                file.seek(0)
                value = _PICKLE if dtype.hasobject else np.lib.format.read_array(file)
            variables[member.filename.removesuffix(".npy")] = value
    return variables


def read_mat(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format. Save it with save('-v7', ...).")
    with reading(path, "a MAT file"):
        if b"\x89HDF" in (data[:4], data[512:516]):
            return _read_hdf5(path, data)
        if data[126:128] in (b"IM", b"MI"):
            _SizeCheck(path, "<" if data[126:128] == b"IM" else ">").walk(memoryview(data)[128:], 0)
        variables = scipy.io.loadmat(io.BytesIO(data), struct_as_record=False)
        return {
            _object_name(name, value): _plain(value)
            for name, value in variables.items()
            if not name.startswith("__")
        }


class _SizeCheck:
    """Walks the elements of a level 5 MAT file, because SciPy trusts the sizes that they state."""

    def __init__(self, path: Path, order: str) -> None:
        self.path, self.order = path, order
        self.bytes_left, self.arrays_left = MAX_BYTES, MAX_ARRAYS

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # a small element lives inside its tag
                yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("an element is cut short")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def walk(self, data: memoryview, depth: int) -> None:
        for kind, body in self.elements(data):
            self.arrays_left -= 1
            if depth > MAX_DEPTH or self.arrays_left < 0:
                raise _too_complex(self.path)
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, self.bytes_left + 1)
                self.bytes_left -= len(unpacked)
                if self.bytes_left < 0:
                    raise too_large(self.path, MAX_BYTES)
                self.walk(memoryview(unpacked), depth)
            elif kind == _MATRIX and len(body):
                parts = self.elements(body)
                array_class = struct.unpack_from(f"{self.order}I", next(parts)[1])[0] & 0xFF
                if array_class <= 15 and array_class != _SPARSE:
                    shape = np.frombuffer(next(parts)[1], f"{self.order}i4").tolist()
                    if math.prod(shape) > len(body):
                        raise ValueError("the shape promises more than is there")
                self.walk(body, depth + 1)


def _object_name(name: str, value: Any) -> str:
    """SciPy files an opaque object under "None", with its real name inside."""
    if name == "None" and isinstance(value, scipy.io.matlab.MatlabOpaque):
        return bytes(value[0][0]).decode(errors="replace")
    return name


def _plain(value: Any) -> Any:
    matlab = scipy.io.matlab
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
        return MATLAB_OBJECT
    if scipy.sparse.issparse(value) and value.format == "csc":
        return _sparse(value.data, value.indices, value.indptr, value.shape[0])
    if scipy.sparse.issparse(value):  # version 4 lists each entry's place, and none comes twice
        return value if len(set(zip(*value.coords, strict=True))) == value.nnz else _BROKEN
    if isinstance(value, matlab.mat_struct):
        return {name: _plain(getattr(value, name)) for name in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        entries = {str(i + 1): _plain(entry) for i, entry in enumerate(value.ravel("F"))}
        return entries["1"] if len(entries) == 1 else entries
    return value


def _sparse(data: Array, rows: Array, starts: Array, height: int) -> Any:
    """A matrix from its compressed columns. SciPy would follow a wrong index in silence."""
    if not len(starts) or starts[0] != 0 or any((part % 1 != 0).any() for part in (rows, starts)):
        return _BROKEN
    rows, starts = rows.astype(np.int64), starts.astype(np.int64)
    count, lengths = starts[-1], np.diff(starts)
    if (lengths < 0).any() or not count <= len(rows) == len(data) or data[count:].any():
        return _BROKEN
    data, rows, columns = data[:count], rows[:count], np.repeat(np.arange(len(lengths)), lengths)
    rising = (np.diff(rows) > 0) | (np.diff(columns) > 0)
    if not rising.all() or (rows < 0).any() or (rows >= height).any():
        return _BROKEN
    return scipy.sparse.csc_array((data, rows, starts), (height, len(lengths)))


def _read_hdf5(path: Path, data: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{path} is a MAT file of version 7.3, which", "hdf5") from None
    left = {"bytes": MAX_BYTES, "arrays": MAX_ARRAYS}

    def read(node: Any, depth: int) -> Any:
        left["arrays"] -= 1
        if depth > MAX_DEPTH or left["arrays"] < 0:
            raise _too_complex(path)
        if "MATLAB_object_decode" in node.attrs:
            return MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            # Other kinds of link can point into other files.
            names = [n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink)]
            fields = {n: read(node[n], depth + 1) for n in names if not n.startswith("#")}
            if "MATLAB_sparse" not in node.attrs:
                return fields
            data, rows, starts = (np.ravel(fields.get(key, [])) for key in ("data", "ir", "jc"))
            return _sparse(data, rows, starts, int(node.attrs["MATLAB_sparse"]))
        text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if node.external or node.is_virtual or node.dtype.hasobject or text:
            return Opaque("not a numeric array", "Save it as a plain matrix.")
        left["bytes"] -= node.nbytes
        if left["bytes"] < 0:
            raise too_large(path, MAX_BYTES)
        if node.attrs.get("MATLAB_empty"):
            return None
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(io.BytesIO(data)) as file:
        return read(file, 0)


def _too_complex(path: Path) -> InputError:
    return InputError(
        f"{path} is nested over {MAX_DEPTH} levels deep or holds over {MAX_ARRAYS:,} parts. Save "
        "only the plant's matrices."
    )

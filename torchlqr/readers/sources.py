"""Opens a log of any kind as named columns."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchlqr.errors import InputError
from torchlqr.readers.archives import read_mat, read_npz
from torchlqr.readers.arrays import Arrays
from torchlqr.readers.choice import Keys
from torchlqr.readers.rows import Findings
from torchlqr.readers.table import Table
from torchlqr.readers.text import check_file, not_text, open_text
from torchlqr.readers.workbooks import open_sheets

MAX_BYTES = 2**30


def path_of(data: Any) -> Path | None:
    return Path(data).expanduser() if isinstance(data, str | os.PathLike) else None


@contextlib.contextmanager
def open_columns(data: Any, keys: Keys, found: Findings) -> Iterator[Table | Arrays]:
    path = path_of(data)
    if path is None:
        yield Arrays(data)
        return
    check_file(path, MAX_BYTES)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".parquet", ".npy"):
        raise InputError(f"A log must be text, XLSX, NPZ or MAT. Save {path.name} as one of those.")
    if suffix in (".npz", ".mat"):
        yield Arrays(read_npz(path, MAX_BYTES) if suffix == ".npz" else read_mat(path))
    elif suffix in (".xlsx", ".xlsm"):
        with open_sheets(path, MAX_BYTES) as sheets:
            tables = {title: Table(lines, keys.fit) for title, lines in sheets.items()}
            fitting = [title for title, table in tables.items() if keys.fit(table.names)]
            if len(fitting) > 1:
                found.note(
                    f"has the columns on {len(fitting)} sheets, and only '{fitting[0]}' is read. "
                    "To read another, move it to the front."
                )
            widest = max(tables.values(), key=lambda table: len(table.names))
            yield tables[fitting[0]] if fitting else widest
    else:
        with open_text(path, keys.encoding) as file:
            table = Table(file, keys.fit)
            if table.is_binary:
                raise not_text(path)
            yield table

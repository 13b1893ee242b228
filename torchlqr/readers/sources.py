"""Opens a log of any kind as named columns."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchlqr.errors import InputError
from torchlqr.readers.archives import Opaque, read_mat, read_npz
from torchlqr.readers.arrays import Arrays
from torchlqr.readers.choice import Keys
from torchlqr.readers.rows import Findings
from torchlqr.readers.table import Table
from torchlqr.readers.text import check_file, not_text, open_text, read_text
from torchlqr.readers.workbooks import open_sheets

MAX_BYTES = 2**30
MAX_JSON_BYTES = 2**27  # parsed whole, it takes about ten times as much memory
_MATRIX_KEY = re.compile(r"""\b(a|[AB](d|c|_\w+)?)["']?\s*:""")  # as "A": or Ad: or B_u:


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
        raise InputError(
            f"A log must be text, JSON, XLSX, NPZ or MAT. Save {path.name} as one of those."
        )
    if suffix in (".npz", ".mat"):
        yield Arrays(read_npz(path, MAX_BYTES) if suffix == ".npz" else read_mat(path))
    elif suffix == ".json" and (content := _whole_json(path)) is not None:
        yield _json_columns(path, content)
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


def is_log(path: Path) -> bool:
    """Whether a MAT, NPZ or JSON file holds a log, and not a plant's matrices."""
    if path.suffix.lower() == ".json":
        check_file(path, MAX_BYTES)
        with open_text(path) as file:
            return not _MATRIX_KEY.search(file.read(MAX_JSON_BYTES))
    with open_columns(path, Keys(), Findings(path.name)) as archive:
        stems = {re.sub(r".*\.|\d+$", "", name).lower() for name in archive.names}
        return Keys().fit(archive.names) and not {"a", "b"} <= stems


def _whole_json(path: Path) -> Any:
    """None for an object on each line, or a file that was cut short. Those are read as text."""
    if path.stat().st_size > MAX_JSON_BYTES:
        return None
    text = read_text(path, MAX_JSON_BYTES)
    try:  # without the comments and the trailing commas of a file that was edited by hand
        return json.loads(re.sub(r"(?m)^[ \t]*//.*$|,(?=\s*[\]}])", "", text))
    except (ValueError, RecursionError):
        return None


def _json_columns(path: Path, content: Any) -> Arrays:
    with contextlib.suppress(RecursionError):
        columns = Arrays(content if isinstance(content, dict) else {"c": content})
        lengths = [len(array) for array in columns.arrays if not isinstance(array, Opaque)]
        # pandas' "split" keeps the names apart, so that the columns would come out unnamed.
        if sum(length > 1 for length in lengths) > 1 and "columns" not in columns.names:
            return columns
    raise InputError(
        f"{path} holds no log in a known layout. Save a list of rows, as in "
        '[{"y": 1.5, "u": 0}, ...], or a list for each column, as in {"y": [...], "u": [...]}. '
        "In pandas, use to_json(orient='records') or to_csv."
    )

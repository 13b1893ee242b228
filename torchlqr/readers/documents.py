"""Reads the variables of a YAML or JSON file. Tags, code and interpolations stay plain text."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torchlqr.errors import InputError
from torchlqr.readers.text import read_text

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 20
MAX_VALUES = 2_000_000  # with every alias expanded

# The base loader makes only strings, lists and dicts: `1e-3`, `010` and `N` all stay as written.
_Loader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "none")
# A key, numbers in brackets with any comments among them, and MATLAB's transpose and semicolon.
_ENTRIES = r"[-+−.,;\deE\s]++|[#%].*+"  # noqa: RUF001
_MATRIX = re.compile(
    rf"""^( *["']?[\w.]+["']? *:\s+)(\[(?:{_ENTRIES}|\[(?:{_ENTRIES})*+\])*+\])"""
    r"( *\.?')?( *;)?(?: *[#%].*)? *$",
    re.MULTILINE,
)


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        content = json.loads(text, object_pairs_hook=lambda pairs: _mapping(path, pairs))
    except RecursionError:
        raise _too_deep(path) from None
    except InputError:
        raise
    except ValueError:  # YAML also takes JSON with comments, single quotes or trailing commas
        content = _read_yaml(path, text)
    if not isinstance(content, dict):
        raise InputError(f"{path} must name its matrices, as in `A: [[1, 0.1], [0, 1]]`.")
    return content


def _read_yaml(path: Path, text: str) -> Any:
    text = text.expandtabs(4).translate(str.maketrans("“”‘’", "\"\"''"))  # noqa: RUF001
    if path.suffix.lower() == ".json":
        text = re.sub(r"(?m)(^|(?<=[\s,\[\]{}]))//.*$", "", text)
    try:
        return _build(path, yaml.parse(_MATRIX.sub(_quoted, text), _Loader))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" near line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it holds a character that is not allowed"
        raise InputError(f"{path} cannot be read{where}: {problem}. Check its syntax.") from None


def _quoted(match: re.Match[str]) -> str:
    """A matrix in MATLAB's spelling as a string. YAML itself would join its lines into one row."""
    key, matrix, transpose, semicolon = match.groups("")
    matrix = re.sub(r"[#%].*", "", matrix)
    if not (transpose or semicolon or re.search(r";|[\d.\]]\s+[-+.\d\[]", matrix)):
        return match[0]
    widths = [len(re.findall(r"[^\s,\[\]]*\d[^\s,]*", row)) for row in matrix.split(";")]
    rows = [width for width in widths if width]
    if len(rows) < 2 or len(set(rows)) > 1:  # or else the semicolons alone make the rows
        matrix = re.sub(r"(\.\.\.|,)? *\n", lambda end: end[0] if end[1] else ";\n", matrix)
    return f'{key}"{matrix.replace("...", " ")}{transpose.strip()}"'


def _build(path: Path, events: Iterable[Any]) -> Any:
    """The document, built from parser events so that limits hold before anything is expanded."""
    stack: list[tuple[Any, list[Any], int]] = [(None, [], 0)]  # opening event, items, count then
    anchors: dict[str, tuple[Any, int]] = {}
    count = 0
    for event in events:
        anchor, before = getattr(event, "anchor", None), count
        if getattr(event, "tag", None) and "python/" in event.tag and "tuple" not in event.tag:
            raise InputError(
                f"{path} holds a Python object on line {event.start_mark.line + 1}, which is never "
                "loaded. Save matrices as plain lists (array.tolist())."
            )
        if isinstance(event, yaml.CollectionStartEvent):
            if len(stack) > MAX_DEPTH:
                raise _too_deep(path)
            stack.append((event, [], count))
            continue
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value, count = event.value, count + 1
        elif isinstance(event, yaml.AliasEvent):
            if anchor not in anchors:
                raise InputError(f"{path} uses *{anchor} before it is defined. Write it out.")
            value, count, anchor = anchors[anchor][0], count + anchors[anchor][1], None
        elif isinstance(event, yaml.CollectionEndEvent):
            opening, items, before = stack.pop()
            value, anchor, count = _collection(path, opening, items), opening.anchor, count + 1
        else:
            continue
        if count > MAX_VALUES:
            raise InputError(f"{path} expands to over {MAX_VALUES:,} values. Use NPZ or MAT.")
        if anchor:
            anchors[anchor] = value, count - before
        stack[-1][1].append(value)
    documents = [each for each in stack[0][1] if each != ""]
    if len(documents) > 1:
        raise InputError(f"{path} holds {len(documents)} YAML documents. Keep one plant in it.")
    return documents[0] if documents else None


def _collection(path: Path, opening: Any, items: list[Any]) -> Any:
    if isinstance(opening, yaml.MappingStartEvent):
        return _mapping(path, zip(items[::2], items[1::2], strict=True))
    # YAML sees MATLAB's [1 2; 3 4] or [1, 2; 3, 4] as a list of odd strings.
    if opening.flow_style and items and all(isinstance(item, str) for item in items):
        if any(";" in item for item in items):
            return f"[{', '.join(items)}]"
        if len(items) == 1 and " " in items[0]:
            return f"[{items[0]}]"
    return items


def _mapping(path: Path, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise InputError(f"{path} has a key that is not a name. Write `A: [[...]]`.")
        if key.strip() in result:
            raise InputError(f"{path} defines {key} twice. Remove one.")
        if key == "<<" and isinstance(value, dict):
            inherited |= value
        else:
            empty = isinstance(value, str) and value.strip().lower() in _NULLS
            result[key.strip()] = None if empty else value
    return inherited | result


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested over {MAX_DEPTH} levels deep. Keep only the plant in it.")

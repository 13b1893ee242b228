"""A saved agent: a NumPy archive of arrays and one JSON text, so loading it runs no code."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlqr.errors import InputError
from torchlqr.formats import write_atomically
from torchlqr.linalg import Array

FORMAT = 2  # 1 had no supervisor, no history and no NumPy arrays


def save(path: Path, content: dict[str, Any]) -> None:
    """`content` holds tensors, arrays and JSON's values, in dicts, lists and tuples."""
    arrays: dict[str, Any] = {}
    text = json.dumps({"format": FORMAT, "agent": _packed(content, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, json=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_atomically(path, buffer.getvalue())


def load(path: Path) -> dict[str, Any]:
    data = io.BytesIO(path.read_bytes())
    try:
        with np.load(data, allow_pickle=False) as arrays:
            stored = json.loads(arrays["json"].tobytes())
            if (version := int(stored["format"])) <= FORMAT:
                return dict(_unpacked(stored["agent"], arrays))
    except Exception:  # damage can surface as nearly any exception of zipfile, json or NumPy
        raise damaged(path) from None
    raise InputError(
        f"{path} has format {version}, from a newer torchlqr; this one reads up to format "
        f"{FORMAT}. Upgrade torchlqr."
    )


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged or was not written by Agent.save. Restore it from a copy."
    )


def _packed(value: Any, arrays: dict[str, Array]) -> Any:
    """Containers name their type, because JSON would turn keys into text and tuples into lists."""
    name = f"array{len(arrays)}"
    if isinstance(value, torch.Tensor):
        arrays[name] = value.detach().numpy()
        return {"tensor": name}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": [[key, _packed(entry, arrays)] for key, entry in value.items()]}
    if isinstance(value, list | tuple):
        entries = [_packed(entry, arrays) for entry in value]
        return entries if isinstance(value, list) else {"tuple": entries}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _unpacked(value: Any, arrays: Mapping[str, Array]) -> Any:
    match value:
        case {"tensor": name}:
            return torch.from_numpy(arrays[name])
        case {"array": name}:
            return arrays[name]
        case {"dict": pairs}:
            return {key: _unpacked(entry, arrays) for key, entry in pairs}
        case {"tuple": entries}:
            return tuple(_unpacked(entries, arrays))
        case list():
            return [_unpacked(entry, arrays) for entry in value]
    return value

"""The checkpoint file: tensors and plain values only, so loading it runs no code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchlqr.errors import InputError
from torchlqr.formats import CHECKPOINT, FORMATS, check_format, write_atomically

_KEYS = ("format", "config", "plant", "digest", "session", "curves")


def save(folder: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(_on_cpu({"format": FORMATS[CHECKPOINT]} | content), buffer)
    write_atomically(folder / CHECKPOINT, buffer.getvalue())


def load(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(
            f"{folder} holds no {CHECKPOINT}, so there is no run to resume. Give the folder of one "
            "run; in a sweep, that is one of its subfolders."
        )
    data = io.BytesIO(path.read_bytes())
    try:
        if zipfile.ZipFile(data).testzip() is not None:  # torch does not check the checksums
            raise zipfile.BadZipFile
        data.seek(0)
        content = torch.load(data, map_location="cpu", weights_only=True)
        check_format(path, content["format"])
        if content["format"] == 1 and content["config"]["plant"]["kind"] == "data":
            content["config"]["plant"]["mend"] = False  # it goes on with its rows uncleaned
        elif content["format"] == 1 and not content["plant"]:  # a simulator
            content["config"]["plant"]["nonlinear"] = False
        return {key: content[key] for key in _KEYS}
    except InputError:
        raise
    except Exception:  # damage can surface as nearly any exception of zipfile, pickle or torch
        raise damaged(folder) from None


def migrated(stored: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """An older format's state. What it does not hold yet keeps the value that a run starts with."""
    nested = {key for key in stored.keys() & fresh.keys() if isinstance(fresh[key], dict)}
    return fresh | stored | {key: migrated(stored[key], fresh[key]) for key in nested}


def damaged(folder: Path) -> InputError:
    return InputError(
        f"{folder / CHECKPOINT} is damaged or is not a torchlqr checkpoint. Restore it from a "
        "copy, or start the run again in a new folder."
    )


def _on_cpu(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_cpu(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_on_cpu, value))
    return value.detach().cpu().clone() if isinstance(value, torch.Tensor) else value

"""Lets paths and names be typed as they are, where Hydra's grammar would want them quoted."""

import itertools
import os
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")  # a folder's name may hold a "="
_READ, _WRITTEN = ("resume", "plant.path"), ("hydra.run.dir", "hydra.sweep.dir")
_LISTS = ("states", "outputs", "inputs", "disturbances", "angles", "track", "path")


def for_hydra(arguments: list[str]) -> list[str]:
    """The overrides go first: Hydra refuses them on both sides of a flag, as in `a=1 -m b=2,3`."""
    overrides, flags = [], []
    for before, word in itertools.pairwise(["", *arguments]):
        if "=" in word and not word.startswith("-") and before not in _FOLDER_FLAGS:
            overrides.append(_readable(word))
        else:
            flags.append(word)
    if "--hydra-help" in flags:  # it loads no config, so it would refuse every key
        return flags
    return overrides + flags


def _readable(word: str) -> str:
    head, _, text = word.partition("=")
    key, parsed = head.lstrip("+"), _parsed(word)
    is_list = key.removeprefix("plant.") in _LISTS and text.startswith("[") and text.endswith("]")
    if key == "plant.path":  # a file's own name may have brackets
        is_list &= not _exists(text) and ("," in text or _exists(text[1:-1]))
    if key in (*_READ, *_WRITTEN) and not is_list:
        return f"{head}={_path(text, parsed, may_sweep=key in _READ)}"
    if parsed or not key.startswith("plant."):
        return word
    if is_list:
        return f"{head}=[{_each_quoted(text[1:-1])}]"
    return f"{head}={_quoted(text)}"


def _path(text: str, parsed: Any, may_sweep: bool) -> str:
    if _exists(text):
        return _quoted(text)
    if may_sweep and all(map(_exists, text.split(","))):
        return _each_quoted(text)
    if parsed is None:
        return _quoted(text)
    # Hydra's own quotes, escapes, sweeps and null keep their meaning. A number is a name.
    kept = may_sweep if parsed.is_sweep_override() else isinstance(parsed.value(), str | None)
    return text if kept else _quoted(text)


def _parsed(word: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException:
        return None


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (these never raise)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _each_quoted(text: str) -> str:
    return ",".join(map(_quoted, text.split(",")))

"""Finds columns by their names, or by the stem of numbered ones."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from torchlqr.errors import InputError, argument

# The keys that take several columns.
_LISTS = ("states", "outputs", "inputs", "disturbances", "angles", "track")


def plain_name(cell: str) -> str:
    """A column's name without case, padding or a unit in brackets."""
    name = unicodedata.normalize("NFKC", cell).strip(" \t#%\"'").casefold()
    return re.sub(r"(?<=\w)\s*(\[[^\]\d][^\]]*\]|\([^)\d][^)]*\))$", "", name)


def as_names(wanted: Any, names: Sequence[str] = ()) -> list[str]:
    """The names in a list, or in a text with commas between them that is not one of `names`."""
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        return [str(name) for name in wanted]
    return [str(wanted)] if named(names, str(wanted)) else str(wanted).split(",")


def named(names: Sequence[str], name: str) -> list[int]:
    """The positions of the columns with this name. An exact match goes before a plain one."""
    exact = [i for i, cell in enumerate(names) if cell.strip() == name.strip()]
    return exact or [i for i, cell in enumerate(names) if plain_name(cell) == plain_name(name)]


def numbered(names: list[str], stem: str) -> list[tuple[int, int]]:
    """(number, position) of the columns x1, x2, ... also written x_1, x[1] or x(1), in order."""
    pattern = re.compile(rf"{re.escape(plain_name(stem))}[ _\[(]?(\d{{1,6}})[\])]?")
    found = [(pattern.fullmatch(plain_name(cell)), i) for i, cell in enumerate(names)]
    return sorted((int(match[1]), i) for match, i in found if match)


def find_columns(names: list[str], wanted: Any, key: str, owner: str | None = None) -> list[int]:
    """The positions in `names` of the columns that plant.`key` asks for, in its order.

    A name wins over a stem: y1 is that column, even beside y10.
    `owner` is the log that `names` come from, if they are all of its columns.
    """

    def fail(problem: str) -> InputError:
        shown = [cell.strip()[:60] for cell in names[:40]]
        listed, choose = ", ".join(shown), _how_to_choose(key, shown)
        if owner is None:
            return InputError(f"There is {problem} among {listed}. {choose}")
        if not listed.isascii():
            choose = f"If these look garbled, set plant.encoding. {choose}"
        return InputError(f"{owner} has {problem}. Its columns seem to be: {listed}. {choose}")

    positions: list[int] = []
    for name in as_names(wanted, names) if key in _LISTS else [str(wanted)]:
        found = named(names, name)
        family = numbered(names, name) if key in _LISTS and not found else []
        if len(found) > 1:
            raise fail(f"more than one column that could be {name}")
        numbers = [number for number, _ in family]
        if family and numbers not in (list(range(len(family))), list(range(1, len(family) + 1))):
            raise fail(f"a series {name}1, {name}2, ... that skips or repeats a number")
        if not found and not family:
            raise fail(f"no column {name}{f' or {name}1' * (key in _LISTS)}")
        positions += found or [position for _, position in family]
    if not positions:
        raise InputError(f"plant.{key} is empty. Name at least one column, or leave it out.")
    if len(set(positions)) < len(positions):
        raise fail("a column that is chosen twice")
    return positions


def _how_to_choose(key: str, names: list[str]) -> str:
    advice = f"Choose with plant.{key}={'[NAME,NAME]' if key in _LISTS else 'NAME'}"
    if key == "states":
        advice += ", or with plant.outputs if they are not the whole state"
    for name in names:
        if re.search(r"[^\w.]", name) and name.isprintable():
            return f"{advice}. In a shell, quote a name like this: {argument(f'plant.{key}', name)}"
    return f"{advice}."

"""Makes a `Plant` from the variables of a file."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchlqr.control.matrices import ShapeError, as_array, shape_text
from torchlqr.control.plant import Plant, note_default_weights
from torchlqr.errors import InputError, argument
from torchlqr.readers.archives import Opaque, read_mat, read_npz
from torchlqr.readers.documents import MAX_DEPTH, read_document

log = logging.getLogger(__name__)

KEYS = ("A", "B", "Q", "R", "N", "D0", "K0", "dt")
_READERS = {".mat": read_mat, ".npz": read_npz} | dict.fromkeys(
    (".yaml", ".yml", ".json"), read_document
)
_NAME = re.compile(r"(?!(nan|inf)$)[^\W\d][\w.]*", re.IGNORECASE)


def load_plant(path: Path, given: Mapping[str, Any], discrete: bool | None = None) -> Plant:
    """`given` holds, for any of KEYS, a value or the name of a variable; None looks for the key."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        hint = " For a log of measurements, use plant=data." * (path.suffix.lower() == ".csv")
        raise InputError(f"{path} must end in one of {', '.join(_READERS)}.{hint}")
    file = _Variables(path, reader(path))
    values = file.pick(given)
    try:
        if values["dt"] is not None:
            values["dt"] = _sampling_time(values["dt"])
        plant = Plant(**values, discrete=discrete)
    except ShapeError as error:
        other = "" if error.name in "AB" else f", or give a value, as in plant.{error.name}="
        other += "" if not other else "0" if error.name in ("N", "K0") else "1"
        raise InputError(f"{error} {file.listing()} {_pick(error.name)}{other}.") from None
    note_default_weights(values)
    if unused := file.unused():
        log.warning(f"Not used from {path.name}: {unused}.")
    return plant


def _sampling_time(value: Any) -> float:
    array = as_array("dt", value)
    if array.size != 1 or array.item() <= 0:
        raise InputError(
            "dt must be one positive number: the sampling time for continuous A and B. If they "
            "are discrete, leave it out."
        )
    return array.item()


def _pick(key: str) -> str:
    return f"Pick a variable with plant.{key}=NAME"


class _Variables:
    """A file's variables under dotted names, such as `sys.A`."""

    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self.path = path
        self.values: dict[str, Any] = {}
        self.used: set[str] = set()
        self._add(content, "")

    def _add(self, content: dict[str, Any], prefix: str) -> None:
        if prefix.count(".") > MAX_DEPTH:
            raise InputError(f"{self.path} is nested over {MAX_DEPTH} levels deep. Flatten it.")
        for name, value in content.items():
            if isinstance(value, dict):
                self._add(value, f"{prefix}{name}.")
            elif value is not None and 0 not in getattr(value, "shape", ()):
                self.values[prefix + name] = value

    def pick(self, given: Mapping[str, Any]) -> dict[str, Any]:
        names = {
            key: self._named(key, value)
            for key, value in given.items()
            if isinstance(value, str) and _NAME.fullmatch(value)
        }
        if given.get("A") is None:
            names["A"] = self._search("A", "", anywhere=True)
        home = (names.get("A") or "").rpartition(".")[0]  # the struct that holds A
        names |= {key: self._search(key, home) for key in KEYS[1:] if given.get(key) is None}
        values = {key: self._value(names[key]) if key in names else given[key] for key in KEYS}
        for key in ("A", "B"):
            if values[key] is None:
                opaque = [each for each in self.values.values() if isinstance(each, Opaque)]
                advice = opaque[0].advice if opaque else f"{_pick(key)}."
                raise InputError(f"{self.path} has no variable {key}. {self.listing()} {advice}")
        return values

    def _named(self, key: str, name: str) -> str | None:
        found = name if name in self.values else self._search(name, "", anywhere=True, key=key)
        if found is None:
            raise InputError(f"{self.path} has no variable {name}. {self.listing()} {_pick(key)}.")
        return found

    def _search(self, leaf: str, home: str, anywhere: bool = False, key: str = "") -> str | None:
        """The variable called `leaf`: beside A, or else at the top, or else in another struct."""
        splits = {name: name.rpartition(".") for name in self.values}
        plants = {scope for scope, _, last in splits.values() if last.lower() == "a"}
        matches = [
            (scope != home, scope != "", last != leaf, name)
            for name, (scope, _, last) in splits.items()
            # A lower-case n is nearly always the number of states.
            if last.lower() == leaf.lower() and not (last == "n" and self._is_scalar(name))
            if anywhere or scope in (home, "") or scope not in plants
        ]
        best = [match[-1] for match in matches if match[:-1] == min(matches)[:-1]]
        if len(best) > 1:
            raise InputError(
                f"{self.path} has several candidates for {leaf}: {', '.join(best[:10])}. Pick one, "
                f"as in {argument(f'plant.{key or leaf}', best[0])}"
            )
        return best[0] if best else None

    def _is_scalar(self, name: str) -> bool:
        return self._describe(name).endswith("(1x1)")

    def _value(self, name: str | None) -> Any:
        if name is None:
            return None
        self.used.add(name)
        value = self.values[name]
        if isinstance(value, Opaque):
            raise InputError(f"{name} in {self.path} is {value.kind}. {value.advice}")
        return value

    def _describe(self, name: str) -> str:
        value = self.values[name]
        if isinstance(value, Opaque):
            return f"{name} ({value.kind})"
        try:
            numeric = hasattr(value, "shape") and value.dtype.kind in "biufc"
            return f"{name} ({shape_text((value if numeric else as_array(name, value)).shape)})"
        except InputError:
            return name

    def _list(self, names: list[str]) -> str:
        more = f" and {len(names) - 30} more" * (len(names) > 30)
        return ", ".join(self._describe(name) for name in names[:30]) + more

    def listing(self) -> str:
        return f"The file holds: {self._list(list(self.values)) or 'nothing'}."

    def unused(self) -> str:
        """So that a mistyped name does not pass in silence."""
        return self._list([name for name in self.values if name not in self.used])

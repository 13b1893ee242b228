"""Numbers, sums and comments as C writes them."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array

WIDTH = 100
_FLOAT = np.finfo(np.float32)  # its range holds for a double too, which has 32 bits on AVR
_GLUE = "\0"  # a space at which no line breaks

Term = tuple[float, str]  # a factor, and the variable that it multiplies or "" for none


@dataclass(frozen=True)
class Dialect:
    """How one header names its symbols and writes its numbers."""

    name: str
    float32: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"[A-Za-z]\w*", self.name, re.ASCII)):
            raise InputError(
                f"The name {self.name!r} must be a C identifier: a letter, then letters, digits "
                "or _."
            )

    @property
    def real(self) -> str:
        return "float" if self.float32 else "double"

    def fill(self, template: str, **more: object) -> str:
        symbols = {"name": self.name, "NAME": self.name.upper(), "real": self.real}
        return template.format(**symbols, f="f" if self.float32 else "", **more)

    def number(self, value: float) -> str:
        """The shortest literal that gives the value back. Infinity becomes the largest number."""
        if abs(value) < _FLOAT.tiny:
            return "0"
        if np.isinf(value):
            return ("-" if value < 0 else "") + ("FLT_MAX" if self.float32 else "DBL_MAX")
        if not self.float32:
            return repr(float(value))
        if abs(value) > _FLOAT.max:
            raise InputError(f"The controller holds {value:g}, too large for a float. Use doubles.")
        return f"{np.float32(value)!s}f"

    def sum(self, terms: Iterable[Term]) -> str:
        """Terms with a factor of zero are left out."""
        parts = []
        for factor, variable in terms:
            size = self.number(abs(factor))
            if size != "0":
                product = [variable] if variable and abs(factor) == 1 else [size, variable]
                sign = "-" if factor < 0 else "+"
                parts.append(sign + _GLUE + f"{_GLUE}*{_GLUE}".join(filter(None, product)))
        text = " ".join(parts).removeprefix(f"+{_GLUE}")
        return re.sub(f"^-{_GLUE}", "-", text) or "0"

    def defines(self, **sizes: int) -> str:
        NAME = self.name.upper()
        return "".join(f"#define {NAME}_NUM_{key} {size}\n" for key, size in sizes.items())

    def array(self, key: str, values: Array) -> str:
        """A matrix is stored row by row. An empty one holds a zero, as C has no empty arrays."""
        rows = [", ".join(map(self.number, row)) for row in np.atleast_2d(values) if row.size]
        start = f"static const {self.real} {self.name}_{key}[] = {{"
        if len(rows) <= 1 and len(line := f"{start}{''.join(rows) or 0}}};") <= WIDTH:
            return f"{line}\n"
        return "\n".join([start, *(statement(f"{row},") for row in rows), "};\n"])

    def file(self, about: Sequence[str], body: str) -> str:
        guard = f"{self.name.upper()}_H"
        return f"{comment(about)}#ifndef {guard}\n#define {guard}\n\n{body}\n#endif\n"


def terms(factors: Array, variable: str) -> list[Term]:
    return [(factor, f"{variable}[{j}]") for j, factor in enumerate(factors)]


def statement(text: str) -> str:
    """Indented, and broken between terms where it is long."""
    wrapper = textwrap.TextWrapper(WIDTH, " " * 4, " " * 8, break_long_words=False)
    wrapper.break_on_hyphens = False
    return wrapper.fill(text).replace(_GLUE, " ")


def comment(paragraphs: Sequence[str]) -> str:
    lines = [
        line
        for text in paragraphs
        for line in textwrap.wrap(harmless(text), WIDTH - 5, break_on_hyphens=False) or [""]
    ]
    return "/*" + "\n *".join(f" {line}".rstrip() for line in lines) + "\n */\n"


def harmless(text: str) -> str:
    """Text that cannot end its comment, join lines or form a trigraph."""
    text = "".join(letter if letter.isprintable() else " " for letter in text.replace("\\", "|"))
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)

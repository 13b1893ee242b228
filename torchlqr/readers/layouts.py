"""Finds how a text holds its columns: under a header, as label:value pairs, or without names."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

TITLE_ROWS = 200  # the header must come within this many lines
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?\s*", re.IGNORECASE)
_NOISE = re.compile(r"^(.*[\0-\x08\x0e-\x1f\x7f\ufffd][^ -~]*|[ÿþ]+)")  # of a board that starts
# A label is one word or, failing that, several. It may have a unit, and so may its value.
_VALUE = r"""(?: ?[\[(][^\])]*[\])])?)["']?\s*[:=]\s*["']?([^\s,;|"'}]*)"""
_PAIRS = [re.compile(rf"(?<!\w)([^\W\d]{rest}{_VALUE}") for rest in (r"[\w.]*", r"[\w. ]{0,40}")]
_UNIT = re.compile(r"(?<=\d)[A-Za-z°%/]+$")


@dataclass(frozen=True)
class Layout:
    names: list[str]
    start: int  # so many lines come before the data
    delimiter: str
    pair: re.Pattern[str] | None = None

    def from_pairs(self, line: str) -> str:
        """A line of label:value pairs as a line of cells."""
        assert self.pair is not None
        pairs = self.pair.findall(line)
        values = {label.strip(): _UNIT.sub("", value) for label, value in pairs}
        if len(values) < len(pairs):  # two lines that ran together
            return "\t".join(["twice"] + ["0"] * len(self.names)) + "\n"
        if values.keys().isdisjoint(self.names):
            return line.replace("\t", " ")
        return "\t".join(values.get(name, "") for name in self.names) + "\n"


def find_layout(lines: list[str], fit: Callable[[list[str]], bool]) -> Layout:
    """The first layout whose names `fit`; or else the likeliest, for a message."""
    lines = [line[:100_000].rstrip("\n") for line in lines]
    headers = []
    for layout in _headers(lines[:TITLE_ROWS]):
        if fit(layout.names):
            return layout
        headers.append(layout)
    bare, labelled = _bare(lines), list(_labelled(lines))
    for layout in labelled + bare:
        if fit(layout.names):
            return layout
    for data in bare:
        width = len(data.names)
        above = [each for each in headers if each.start <= data.start]
        alike = [each for each in above if each.delimiter == data.delimiter]
        headers = [each for each in alike if sum(map(bool, each.names)) >= width] or [data]
    headers = [each for each in headers if bare or each.delimiter != " "]
    widest = max(headers, key=lambda each: sum(map(bool, each.names)), default=Layout([], 0, ","))
    return labelled[0] if labelled and len(labelled[0].names) > 1 else widest


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _headers(lines: list[str]) -> Iterator[Layout]:
    for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        names = split(_NOISE.sub("", line).lstrip("#% "), delimiter)
        # In "x1 = 0.5 u1 = 2" the words are labels, and no header.
        if delimiter != " " or not {"=", ":"} & set(names):
            yield Layout(names, number + 1, delimiter)


def _labelled(lines: list[str]) -> Iterator[Layout]:
    for pair in _PAIRS:
        found = [[label.strip() for label, _ in pair.findall(line[:20_000])] for line in lines]
        counts = Counter(itertools.chain.from_iterable(found))
        most = max(counts.values(), default=0)
        if most > 1 and sum(map(bool, found)) > sum(map(bool, lines)) / 4:
            yield Layout([label for label in counts if counts[label] > most / 20], 0, "\t", pair)


def _bare(lines: list[str]) -> list[Layout]:
    """Columns of numbers, if there are any, under the names c1, c2, ..."""
    best, found = 0, []
    for delimiter in (";", "\t", "|", ",", " "):  # a comma may also be a decimal mark
        rows = [split(line.rstrip(f"{delimiter} "), delimiter) for line in lines]
        numbers = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row[:50]) for row in rows]
        widths = [len(row) * (count > 1) for row, count in zip(rows, numbers, strict=True)]
        if sum(count for count in numbers if count > 1) > 1.5 * best:
            best = sum(numbers)
            width = Counter(filter(None, widths)).most_common(1)[0][0]
            found = [Layout([f"c{i + 1}" for i in range(width)], widths.index(width), delimiter)]
    return found

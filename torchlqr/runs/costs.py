"""The costs that a run without a known plant shows: those of its start and of what it learned."""

from collections.abc import Mapping
from typing import Any


def in_words(evidence: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    """A heading, and each side's label with its cost."""
    sides = filter(None, (evidence["start"], evidence["learned"]))
    heading = f"Average cost a step, {evidence['kind']}: {evidence['method']}"
    if (falls := evidence.get("falls_while_learning")) is not None:
        heading += f". Learning cost {falls} fall{'s' * (falls != 1)}"
    return heading, {side["label"]: _cost(side) for side in sides}


def _cost(side: Mapping[str, Any]) -> str:
    if side["unstable"]:
        text = "unstable"
    elif side["low"] is None or side["high"] is None:
        text = f"{side['cost']:.4g} (too uncertain for an interval)"
    else:
        text = f"{side['cost']:.4g} (95% interval {side['low']:.4g} to {side['high']:.4g})"
    if side["terminations"] is not None:
        text += f", {side['terminations']} of {side['episodes']} episodes terminated"
    return text

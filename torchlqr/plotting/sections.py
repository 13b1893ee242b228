"""The parts of a run's page, in the order in which an engineer asks for them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.margins import describe, margins
from torchlqr.control.model import Model
from torchlqr.control.responses import (
    Response,
    load_figures,
    load_response,
    step_figures,
    step_response,
)
from torchlqr.formats import remarks
from torchlqr.plotting import charts
from torchlqr.problems.illustrations import sensitivity_curve
from torchlqr.runs.costs import in_words

Record = Mapping[str, Any]
MOST_LINES = 16  # on the model's gains and modes


def model(summary: Record, c: Controller, plant: Model | None) -> Iterator[str]:
    if summary["K_optimal"] is not None:
        return
    if plant is None:
        yield "<p>The run has no model of the plant, so no responses or margins.</p>"
        return
    yield "<h2>The model</h2>"
    if run := summary.get("free_run"):
        yield f"<p>The whole log, and {escape(run['kind'])} of the model on the logged inputs.</p>"
        yield charts.svg(charts.free_run(run, c))
    heading, *lines = str(plant).splitlines()
    if len(lines) > MOST_LINES:
        lines = [*lines[: MOST_LINES - 3], "...", *lines[-2:]]
    yield f"<p>{escape(heading)}.</p>{items(line.strip() for line in lines)}"


def behaviour(summary: Record, c: Controller, plant: Model) -> Iterator[str]:
    """The responses and margins of the chosen design, between a gentler and a bolder one."""
    stored = {each["label"]: each for each in (summary.get("robustness") or {}).get("designs", [])}
    found = {label: Controller.from_record(each["controller"]) for label, each in stored.items()}
    found["chosen"] = c
    designs = {label: found[label] for label in charts.DESIGNS if label in found}
    steps = {label: step_response(plant, each, c) for label, each in designs.items()}
    loads = {label: load_response(plant, each, c)[0] for label, each in designs.items()}
    load = load_response(plant, c)[1]

    which = "the plant" if summary["K_optimal"] is not None else "the model"
    step = "The reference steps." if c.track else "The plant starts beside the operating point."
    sizes = listed(f"{size:g} to {name}" for name, size in zip(c.u_names, load, strict=True))
    steady = "" if c.track else " Without plant.track, an error remains."
    yield f"<h2>How it behaves</h2><p>On {which}, without noise. Dashes mark goals and limits.</p>"
    yield f"<div class=pair><div><p>{step}</p>{charts.svg(charts.responses(steps, c))}</div>"
    yield f"<div><p>A constant load adds {escape(sizes)}.{steady}</p>"
    yield f"{charts.svg(charts.responses(loads, c))}</div></div>"

    columns = {}
    for label, each in designs.items():
        key = {"to get it": stored[label]["key"] if label in stored else ""} if stored else {}
        columns[label] = key | _figures(steps[label], loads[label], each) | _margins(plant, each)
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = {name: [column.get(name, "") for column in columns.values()] for name in names}
    yield table(rows, [*columns] if stored else [])
    if len(c.u0) > 1:
        yield "<p>The margins are the worst over the inputs, taken one at a time.</p>"


def sensitivity(summary: Record, c: Controller, plant: Model) -> Iterator[str]:
    found, loop = summary.get("robustness") or {}, Loop(plant, c.linear())
    yield "<h2>Robustness</h2>"
    if not loop.stable:
        yield "<p>The loop is unstable, so it has no margins.</p>"
        return
    yield "<p>The lower the sensitivity's peak, the more the plant may differ from the model."
    if count := found.get("unstable"):
        yield f"<b>On {int(count)} plausible models, which are not drawn, the loop is unstable.</b>"
    curves = sensitivity_curve(loop), found.get("plausible", [])
    yield f"</p>{charts.svg(charts.sensitivity(*curves, found.get('bound'), c.dt))}"


def controller(summary: Record, record: Record, c: Controller) -> Iterator[str]:
    def at(names: list[str], values: Iterable[float]) -> str:
        return listed(f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True))

    limits = zip(c.u_names, c.u_min, c.u_max, strict=True)
    rates = zip(c.u_names, c.u_step / (c.dt or 1), strict=True)
    per = "a second" if c.dt else "a sample"
    is_small_gain = not len(c.A) and c.D.size <= 24
    facts = {
        "kind": f"observer-based, with {len(c.A)} states" if len(c.A) else "u = u0 - K(y - y0)",
        "K": "; ".join(", ".join(f"{x:.5g}" for x in row) for row in c.D) if is_small_gain else "",
        "measures, about": at(c.y_names, c.y0),
        "acts, about": at(c.u_names, c.u0),
        "limits": listed(f"{u} from {a:g} to {b:g}" for u, a, b in limits if min(-a, b) < np.inf),
        "rate limits": listed(f"{u} by {rate:g} {per}" for u, rate in rates if rate < np.inf),
        "follows a reference for": listed(c.y_names[i] for i in c.track),
        "sample time": f"{c.dt:g} s" if c.dt else "",
        "learned by": f"{summary['algo']}, seed {record['seed']}, {record['samples']:,} samples",
    }
    yield "<h2>The controller</h2>" + table({key: [text] for key, text in facts.items() if text})
    if record["evidence"]:
        heading, costs = in_words(record["evidence"])
        yield f"<h2>Cost</h2><p>{escape(heading)}.</p>"
        yield table({label: [text] for label, text in costs.items()})
    if notes := [*summary.get("mended", []), *remarks(dict(summary))]:
        yield "<h2>Notes</h2>" + items(notes)


def _figures(step: Response, load: Response, c: Controller) -> dict[str, str]:
    def time(value: float | None) -> str:
        return "never" if value is None else f"{value:.3g} {'s' if c.dt else 'samples'}"

    figures = {}
    for found in step_figures(step, c)[: charts.MOST_INPUTS]:
        figures[f"rise time of {found.name}"] = time(found.rise)
        figures[f"overshoot of {found.name}"] = f"{found.overshoot:.0%}"
        figures[f"settling time of {found.name}"] = time(found.settling)
    for under in load_figures(load, c)[: charts.MOST_INPUTS]:
        figures[f"peak error of {under.name}, under load"] = f"{abs(under.peak):.3g}"
        if c.track:
            figures[f"recovery time of {under.name}"] = time(under.recovery)
    return figures


def _margins(plant: Model, c: Controller) -> dict[str, str]:
    found = margins(Loop(plant, c.linear()))
    if found is None:
        return {"sensitivity peak": "unstable"}
    words = describe(found, c.dt)
    peak = {"sensitivity peak": words.pop("sensitivity")}
    return peak | {f"{kind} margin": text for kind, text in words.items()}


def listed(texts: Iterable[str]) -> str:
    texts = list(texts)
    return ", ".join(texts[:12]) + ", ..." * (len(texts) > 12)


def items(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>"


def table(rows: Mapping[str, Sequence[str]], heads: Sequence[str] = ()) -> str:
    lines = [f"<tr><td></td>{''.join(f'<th>{head}</th>' for head in heads)}</tr>"] * bool(heads)
    for name, texts in rows.items():
        cells = "".join(f"<td>{escape(text)}</td>" for text in texts)
        lines.append(f"<tr><th>{escape(name)}</th>{cells}</tr>")
    return f"<table{' class=designs' * bool(heads)}>{''.join(lines)}</table>"

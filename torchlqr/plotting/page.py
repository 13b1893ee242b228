"""report.html: one page on a run's controller, which needs no other file."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.margins import describe, margins
from torchlqr.control.model import Model
from torchlqr.control.responses import load_response, step_response
from torchlqr.plotting import charts
from torchlqr.runs import checkpoint, controllers
from torchlqr.runs.costs import in_words
from torchlqr.runs.formats import CHECKPOINT, PAGE, remarks, write_atomically
from torchlqr.runs.models import model_from

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 860px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.4em } h2 { font-size: 1.1em; margin: 1.6em 0 .3em } p { margin: .3em 0 }
svg { max-width: 100%; height: auto } th { text-align: left; padding-right: 2em; font-weight: 500 }
.verdict { border-left: 8px solid; padding: .1em 1.2em .6em } .verdict h2 { margin-top: .7em }
.trusted { border-color: #00805c; background: #e9f7f1 }
.doubtful { border-color: #c78500; background: #fdf5e1 }
.rejected { border-color: #b3261e; background: #fceceb }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(320px, 1fr)); gap: 0 1.5em }
.pair p { min-height: 4.5em }
"""


def write_page(run: Path, folder: Path | None = None) -> Path:
    """Write the page of a finished run, into its own folder unless another is given."""
    summary, record, controller, verdict = controllers.of_run(run)
    source = summary["config"]["plant"]
    name = Path(str(source.get("path") or source.get("id") or summary["plant"])).name
    title = escape(f"{summary['algo']} on {name}")
    parts = [
        f"<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title>",
        '<meta name=viewport content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f'<div class="verdict {escape(verdict.level)}"><h2>Verdict: {escape(verdict.level)}</h2>',
        f"{_items(verdict.reasons)}</div>",
    ]
    with charts.web_style(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # such as of a glyph that only the browser's fonts have
        parts += _sections(summary, record, controller, _plant(run, summary))
    path = (folder or run) / PAGE
    write_atomically(path, "\n".join([*parts, "</html>\n"]).encode(errors="replace"))
    return path


def _plant(run: Path, summary: Mapping[str, Any]) -> Model | None:
    """The known plant, or else the model on which the controller was checked."""
    if summary["K_optimal"] is not None and (run / CHECKPOINT).exists():
        matrices = checkpoint.load(run)["plant"]["matrices"]
        return Model.of_state(*(matrices[key].numpy() for key in ("A", "B", "D0")))
    return model_from(summary.get("checked_model") or summary.get("model"))


def _sections(
    summary: dict[str, Any], record: Mapping[str, Any], c: Controller, plant: Model | None
) -> Iterator[str]:
    fitted = {"fitted model": plant.structure()} if plant and plant.delays else {}
    yield "<h2>The controller</h2>" + _table(_facts(record, c) | fitted)
    if record["evidence"]:
        heading, costs = in_words(record["evidence"])
        yield f"<h2>Cost</h2><p>{escape(heading)}.</p>{_table(costs)}"
    if notes := [*summary.get("mended", []), *remarks(summary)]:
        yield "<h2>Notes</h2>" + _items(notes)
    if unseen := (summary.get("verdict") or {}).get("held_out"):
        yield (
            "<h2>The model against unseen data</h2><p>A model of the first two thirds of the data "
            "runs through the start of the last third. It gets the inputs, and the measurements "
            f"only once in {int(unseen['horizon'])} samples.</p>{charts.held_out(unseen, c)}"
        )
    if plant is None:
        yield "<p>The run has no model of the plant, so no responses, poles or margins.</p>"
        return
    which = "the plant" if summary["K_optimal"] is not None else "the model"
    step = "The reference steps." if c.track else "It starts at rest beside the operating point."
    loaded, load = load_response(plant, c)
    sizes = _listed(f"{size:g} to {name}" for name, size in zip(c.u_names, load, strict=True))
    yield (
        f"<div class=pair><div><h2>Response to a step</h2><p>On {which}, without noise. {step} "
        f"Dashes mark goals and limits.</p>{charts.response(step_response(plant, c), c)}</div>"
        f"<div><h2>Response to a disturbance</h2><p>A constant load adds {escape(sizes)}."
        f"{'' if c.track else ' A steady error is expected without plant.track.'}</p>"
        f"{charts.response(loaded, c)}</div></div>"
    )
    loop = Loop(plant, c.linear())
    yield (
        f"<h2>Poles</h2><p>The loop is stable if all lie inside the circle. The largest has the "
        f"modulus {abs(loop.poles[0]):.5g}.</p>"
    )
    yield charts.poles(np.linalg.eigvals(plant.A), loop.poles)
    found = (summary.get("verdict") or {}).get("margins") or margins(loop)
    yield "<h2>Margins at the plant's input</h2>"
    if found is None:
        yield f"<p>None: the loop is unstable on {which}.</p>"
    else:
        yield "<p>The worst over the inputs, taken one at a time.</p>" * (len(c.u0) > 1)
        yield _table(describe(found, c.dt))


def _facts(record: Mapping[str, Any], c: Controller) -> dict[str, str]:
    def at(names: list[str], values: Iterable[float]) -> str:
        return _listed(f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True))

    limits = zip(c.u_names, c.u_min, c.u_max, strict=True)
    small = record["K"] is not None and c.D.size <= 24
    facts = {
        "kind": f"observer-based, with {len(c.A)} states" if len(c.A) else "u = u0 - K(y - y0)",
        "K": "; ".join(", ".join(f"{x:.5g}" for x in row) for row in c.D) if small else "",
        "measures, about": at(c.y_names, c.y0),
        "acts, about": at(c.u_names, c.u0),
        "limits": _listed(f"{u} from {a:g} to {b:g}" for u, a, b in limits if min(-a, b) < np.inf),
        "follows a reference for": _listed(c.y_names[i] for i in c.track),
        "sample time": f"{c.dt:g} s" if c.dt else "",
        "seed": f"{record['seed']}, from {record['samples']:,} samples",
    }
    return {key: text for key, text in facts.items() if text}


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    return ", ".join(items[:12]) + ", ..." * (len(items) > 12)


def _items(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>"


def _table(rows: Mapping[str, str]) -> str:
    cells = (
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"

"""report.html: one page on a run's controller, which needs no other file."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.model import Model
from torchlqr.formats import CHECKPOINT, PAGE, write_atomically
from torchlqr.plotting import charts, sections
from torchlqr.runs import checkpoint, controllers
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
.pair div { display: grid; grid-template-rows: subgrid; grid-row: span 2 } ul { margin: .3em 0 }
.designs { border-collapse: collapse; width: 100%; font-size: .93em }
.designs td, .designs th { border-top: 1px solid #ddd; padding: .15em .6em; vertical-align: top }
.designs tr:first-child th { font-weight: 700 } .designs td { white-space: nowrap }
"""


def write_page(run: Path, folder: Path | None = None) -> Path:
    """Write the page of a finished run, into its own folder unless another is given."""
    summary, record, controller, verdict = controllers.of_run(run)
    source = summary["config"]["plant"]
    paths = source.get("path") or source.get("id") or summary["plant"]
    name = sections.listed(Path(str(each)).name for each in np.atleast_1d(paths))
    title = escape(f"Controller for {name}")
    parts = [
        f"<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title>",
        '<meta name=viewport content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f'<div class="verdict {escape(verdict.level)}"><h2>Verdict: {escape(verdict.level)}</h2>',
        f"{sections.items(verdict.reasons)}</div>",
    ]
    with charts.web_style(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # such as of a glyph that only the browser's fonts have
        fitted = _named(model_from(summary.get("model")), controller)
        plant = _named(_checked_model(run, summary), controller) or fitted
        parts += sections.model(summary, controller, fitted or plant)
        if plant:
            parts += sections.behaviour(summary, controller, plant)
            parts += sections.sensitivity(summary, controller, plant)
        parts += sections.controller(summary, record, controller)
    path = (folder or run) / PAGE
    write_atomically(path, "\n".join([*parts, "</html>\n"]).encode(errors="replace"))
    return path


def _checked_model(run: Path, summary: Mapping[str, Any]) -> Model | None:
    """The known plant, or the model on which the controller was checked, if it is not the fit."""
    if summary["K_optimal"] is not None and (run / CHECKPOINT).exists():
        matrices = checkpoint.load(run)["plant"]["matrices"]
        return Model.of_state(*(matrices[key].numpy() for key in ("A", "B", "D0")))
    return model_from(summary.get("checked_model"))


def _named(model: Model | None, c: Controller) -> Model | None:
    if model is None:
        return None
    outputs = tuple(c.y_names[: len(model.y0)])
    return replace(model, dt=c.dt, y_names=outputs, u_names=tuple(c.u_names))

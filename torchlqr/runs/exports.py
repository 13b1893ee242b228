"""Writes a finished run's controller and gain in the formats that other tools read."""

import io
import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchlqr.checks.verdict import Verdict
from torchlqr.control.c_header import controller_header, description
from torchlqr.control.c_text import Dialect
from torchlqr.control.controller import Controller
from torchlqr.control.precision import float_precision
from torchlqr.errors import InputError
from torchlqr.formats import write_atomically
from torchlqr.linalg import Array
from torchlqr.runs import controllers
from torchlqr.runs.models import model_from

log = logging.getLogger(__name__)

GAIN_FORMAT = 1
CONVENTION = "u = -Kx"
OBSERVER_CONVENTION = "K acts on the state s of the controller's observer, never on measurements"

_GAIN_TABLE = """
static const {real} {name}_K[{NAME}_NUM_INPUTS][{NAME}_NUM_STATES] = {{
{rows}
}};
"""

_GAIN_ACTION = """
/* Writes u = -Kx. The arrays must not overlap. */
static inline void {name}_action(const {real} x[{NAME}_NUM_STATES], {real} u[{NAME}_NUM_INPUTS])
{{
    for (int i = 0; i < {NAME}_NUM_INPUTS; ++i) {{
        u[i] = 0;
        for (int j = 0; j < {NAME}_NUM_STATES; ++j)
            u[i] -= {name}_K[i][j] * x[j];
    }}
}}
"""


@dataclass(frozen=True)
class Export:
    """One seed of a run."""

    summary: dict[str, Any]
    record: dict[str, Any]
    controller: Controller
    verdict: Verdict
    reason: str  # why this seed

    @classmethod
    def of(cls, run: Path, seed: int | None, force: bool) -> "Export":
        summary, record, controller, verdict = controllers.of_run(run, seed)
        if verdict.level == "rejected" and not force:
            who = "Every seed" if summary["best_seed"] is None else f"Seed {record['seed']}"
            what = "The controller was rejected" if record["status"] == "ok" else f"{who} diverged"
            raise InputError(
                f"{what}, so it is not safe to export. {verdict.reasons[0]} To export it all the "
                "same, add --force."
            )
        reason = summary["best_seed_reason"] if seed is None else "it was chosen with --seed"
        return cls(summary, record, controller, verdict, reason or "every seed diverged")

    def write(self, folder: Path, name: str, float32: bool = False) -> list[Path]:
        """`name` stands in for "gain", and goes before "controller"."""
        own = "controller" if name == "gain" else f"{name}_controller"
        notes = [f"It is seed {int(self.record['seed'])} of its run."]
        if float32:
            notes.append(self._compare_floats())
        contents = self._gain_files(Dialect(name, float32))
        contents = {f"{own}.h": controller_header(self.controller, own, float32, notes)} | contents
        folder.mkdir(parents=True, exist_ok=True)
        self.controller.save(folder / f"{own}.json")
        for file, content in contents.items():
            write_atomically(
                folder / file, content.encode() if isinstance(content, str) else content
            )
        return [folder / file for file in (f"{own}.json", *contents)]

    def _compare_floats(self) -> str:
        model = model_from(self.summary.get("checked_model") or self.summary.get("model"))
        found = float_precision(self.controller, model)
        if found.suffices:
            log.info(found.text)
        else:
            log.warning(f"Warning: {found.text}")
        return found.text

    def _gain_files(self, dialect: Dialect) -> dict[str, Any]:
        c, seed = self.controller, int(self.record["seed"])
        acts = self.record["K"] is not None  # on what is measured
        K = np.array(self.record["K"], float) if acts else c.K
        # An observer's gain goes by another name, so that a program that wants K fails.
        key = "K" if acts else "K_observer"
        convention = CONVENTION if acts else OBSERVER_CONVENTION
        usage = "x and u are deviations from y0 and u0" if acts else "use the controller's files"
        if acts and c.track:
            usage += "; only the controller's files follow a reference"
        about = [f"{convention}: {usage}.", *description(c)]

        facts = {"convention": convention, "usage": usage, "y0": c.y0.tolist(), "u0": c.u0.tolist()}
        known = ("seed", "samples", "cost_gap", "spectral_radius", "poles", "evidence")
        document = {"format": GAIN_FORMAT, "verdict": self.verdict.record(), "reason": self.reason}
        document |= facts | {key: K.tolist()} | {each: self.record[each] for each in known}
        document |= {each: self.summary[each] for each in ("plant", "algo", "dt")}
        npy = io.BytesIO()
        np.save(npy, K if acts else K.astype([(key, float)]))
        title = f"A linear-quadratic regulator from torchlqr, seed {seed}."
        return {
            f"{dialect.name}.json": json.dumps(document, indent=1) + "\n",
            f"{dialect.name}.csv": _gain_csv(K, about),
            f"{dialect.name}.npy": npy.getvalue(),
            f"{dialect.name}.mat": self._gain_mat(facts | {key: K, "seed": seed}),
            f"{dialect.name}.h": dialect.file([title, *about], _gain_code(K, c, dialect, acts)),
        }

    def _gain_mat(self, facts: dict[str, Any]) -> bytes:
        """y0 and u0 stay rows, as they were released. MATLAB would broadcast x - y0 in silence."""
        c, file = self.controller, io.BytesIO()
        more = {
            "format": GAIN_FORMAT,
            "usage": f"{facts['usage']}. y0 and u0 are rows: compute with y0_column and u0_column",
            "y0_column": c.y0[:, None],
            "u0_column": c.u0[:, None],
            "verdict": self.verdict.level,
            "reasons": " ".join(self.verdict.reasons),
        }
        scipy.io.savemat(file, facts | more | ({"dt": c.dt} if c.dt else {}))
        return file.getvalue()


def _gain_csv(K: Array, about: list[str]) -> str:
    # A spreadsheet starts a new cell after a comma, and would run a name such as =A1 there.
    comments = [f"# {line}" for line in about if not line.startswith("Measured")]
    comments = [" ".join(line.replace(",", " ").replace(";", " ").split()) for line in comments]
    rows = [",".join(map(repr, row)) for row in K.tolist()]
    return "\n".join([*comments, "# a row for each input and a column for each state", *rows, ""])


def _gain_code(K: Array, c: Controller, dialect: Dialect, acts: bool) -> str:
    rows = ",\n".join(f"    {{{', '.join(map(dialect.number, row))}}}" for row in K)
    code = dialect.defines(STATES=K.shape[1], INPUTS=len(K)) + dialect.fill(_GAIN_TABLE, rows=rows)
    code += dialect.array("y0", c.y0) + dialect.array("u0", c.u0)
    return code + dialect.fill(_GAIN_ACTION) if acts else code

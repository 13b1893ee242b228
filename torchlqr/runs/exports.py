"""Writes a finished run's controller and gain in the formats that other tools read."""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchlqr.checks.verdict import Verdict
from torchlqr.control.controller import Controller
from torchlqr.errors import InputError
from torchlqr.runs import c_headers, controllers
from torchlqr.runs.formats import CONTROLLER, FORMATS, write_atomically

GAIN_FORMAT = 1
CONVENTION = "u = -Kx"
OBSERVER_CONVENTION = "K acts on the state s of the controller's observer, never on measurements"
LAW = (
    "e = y - y0 - C s, wrapped by its period; u = u0 - K s - D e + F (reference - y0[track]), "
    "clipped to its limits; then s = A s + B (u - u0) + L e"
)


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

    def write(self, folder: Path, name: str) -> list[Path]:
        """`name` stands in for "gain", and goes before "controller"."""
        own = "controller" if name == "gain" else f"{name}_controller"
        contents = self._controller_files(own) | self._gain_files(name)
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in contents.items():
            write_atomically(
                folder / file, content.encode() if isinstance(content, str) else content
            )
        return [folder / file for file in contents]

    def _about(self) -> list[str]:
        c = self.controller
        return [
            str(self.verdict),
            f"Measured: {', '.join(c.y_names)}. Inputs: {', '.join(c.u_names)}.",
            f"Operating point: y0 = {c.y0.tolist()}, u0 = {c.u0.tolist()}.",
            *([f"Apply it once every dt = {c.dt:g}."] if c.dt else []),
        ]

    def _controller_files(self, name: str) -> dict[str, str | bytes]:
        c = self.controller
        head = {"format": FORMATS[CONTROLLER], "verdict": self.verdict.record(), "law": LAW}
        about = [f"A controller from torchlqr, seed {int(self.record['seed'])}.", *self._about()]
        about += [f"References: {', '.join(c.y_names[i] for i in c.track)}."] * bool(c.track)
        return {
            f"{name}.json": _json(head | controllers.controller_record(c)),
            f"{name}.h": c_headers.controller_header(c, name, [*about, f"{LAW}."]),
        }

    def _gain_files(self, name: str) -> dict[str, str | bytes]:
        c, seed, acts = self.controller, int(self.record["seed"]), self.record["K"] is not None
        K = np.array(self.record["K"], float) if acts else c.K
        convention = CONVENTION if acts else OBSERVER_CONVENTION
        usage = "x and u are deviations from y0 and u0" if acts else "use the controller's files"
        usage += "; only the controller's files follow a reference" * bool(acts and c.track)
        about = [f"{convention}: {usage}.", *self._about()]

        # An observer's gain goes by another name, so that a program that wants K fails.
        key = "K" if acts else "K_observer"
        facts = {"convention": convention, "usage": usage, "y0": c.y0.tolist(), "u0": c.u0.tolist()}
        known = ("seed", "samples", "cost_gap", "spectral_radius", "poles", "evidence")
        document = {"format": GAIN_FORMAT, "verdict": self.verdict.record(), "reason": self.reason}
        document |= facts | {key: K.tolist()} | {each: self.record[each] for each in known}
        document |= {each: self.summary[each] for each in ("plant", "algo", "dt")}
        npy, mat = io.BytesIO(), io.BytesIO()
        np.save(npy, K if acts else K.astype([(key, float)]))
        more = {key: K, "seed": seed, "verdict": self.verdict.level}
        more |= {"reasons": " ".join(self.verdict.reasons)} | ({"dt": c.dt} if c.dt else {})
        scipy.io.savemat(mat, facts | more)
        # A spreadsheet starts a new cell after a comma, and would run a name such as =A1 there.
        comments = [f"# {line}" for line in about if not line.startswith("Measured")]
        comments = [" ".join(line.replace(",", " ").replace(";", " ").split()) for line in comments]
        table = [*comments, "# a row for each input and a column for each state"]
        table += [",".join(map(repr, row)) for row in K.tolist()]
        title = f"A linear-quadratic regulator from torchlqr, seed {seed}."
        return {
            f"{name}.json": _json(document),
            f"{name}.csv": "\n".join([*table, ""]),
            f"{name}.npy": npy.getvalue(),
            f"{name}.mat": mat.getvalue(),
            f"{name}.h": c_headers.gain_header(K, c, name, [title, *about], acts),
        }


def _json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=1) + "\n"

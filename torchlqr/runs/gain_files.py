"""Chooses a finished run's gain, and writes it in the formats that other tools read."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchlqr.errors import InputError
from torchlqr.runs.formats import read_summary, write_atomically

FORMAT = 1
CONVENTION = "u = -Kx"

_HEADER = """\
/* A linear-quadratic regulator from torchlqr: {convention}, from seed {seed}.{timing} */
#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_NUM_STATES {n}
#define {NAME}_NUM_INPUTS {m}

static const double {name}_K[{NAME}_NUM_INPUTS][{NAME}_NUM_STATES] = {{
{rows}
}};

/* Writes {convention}. The arrays must not overlap. */
static inline void {name}_action(const double x[{NAME}_NUM_STATES], double u[{NAME}_NUM_INPUTS])
{{
    for (int i = 0; i < {NAME}_NUM_INPUTS; ++i) {{
        u[i] = 0.0;
        for (int j = 0; j < {NAME}_NUM_STATES; ++j)
            u[i] -= {name}_K[i][j] * x[j];
    }}
}}

#endif
"""


def choose_gain(run: Path, seed: int | None) -> dict[str, Any]:
    """The gain of `seed`, or of the best seed, with what is known about it."""
    summary = read_summary(run)
    records = {record["seed"]: record for record in summary["seeds"]}
    reason = summary["best_seed_reason"] if seed is None else "it was chosen with --seed"
    if seed is None:
        seed = min(records) if summary["best_seed"] is None else summary["best_seed"]
    if seed not in records:
        raise InputError(
            f"{run} has the seeds {min(records)} to {max(records)}. Choose one of them."
        )
    record = records[seed]
    if record["status"] == "interrupted":
        raise InputError(
            f"The run was interrupted. Finish it: python -m torchlqr.train resume={run}"
        )
    if record["status"] != "ok":
        who = "Every seed" if summary["best_seed"] is None else f"Seed {seed}"
        raise InputError(f"{who} diverged, so the gain is not safe to export. {record['message']}")
    known = ("K", "seed", "samples", "cost_gap", "spectral_radius", "poles", "evidence")
    about = {key: summary[key] for key in ("plant", "algo", "dt")}
    head = {"format": FORMAT, "convention": CONVENTION, "reason": reason}
    return head | {key: record[key] for key in known} | about


def write_gain(gain: dict[str, Any], folder: Path, name: str) -> list[Path]:
    K = np.array(gain["K"], dtype=float)
    npy, mat = io.BytesIO(), io.BytesIO()
    np.save(npy, K)
    sampling = {} if gain["dt"] is None else {"dt": float(gain["dt"])}
    scipy.io.savemat(mat, {"K": K, "convention": CONVENTION, "seed": gain["seed"]} | sampling)
    rows = [[repr(entry) for entry in row] for row in K.tolist()]
    header = _HEADER.format(
        convention=CONVENTION,
        seed=int(gain["seed"]),
        timing=f"\n   Apply it once every dt = {sampling['dt']:g}." if sampling else "",
        name=name,
        NAME=name.upper(),
        m=K.shape[0],
        n=K.shape[1],
        rows=",\n".join(f"    {{{', '.join(row)}}}" for row in rows),
    )
    table = [f"# {CONVENTION}: a row for each input and a column for each state"]
    contents = {
        "json": (json.dumps(gain, indent=1) + "\n").encode(),
        "csv": "\n".join([*table, *map(",".join, rows), ""]).encode(),
        "npy": npy.getvalue(),
        "mat": mat.getvalue(),
        "h": header.encode(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, content in contents.items():
        write_atomically(folder / f"{name}.{suffix}", content)
    return [folder / f"{name}.{suffix}" for suffix in contents]

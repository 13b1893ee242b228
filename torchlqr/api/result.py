"""What `learn` returns."""

import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlqr.checks.verdict import Verdict
from torchlqr.control.controller import Controller
from torchlqr.control.model import Model
from torchlqr.errors import InputError
from torchlqr.formats import chosen
from torchlqr.linalg import Array
from torchlqr.modules import Actor, Critic
from torchlqr.runs.costs import in_words
from torchlqr.runs.models import model_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """A finished run. The gain, the controller, the model and the verdict are the best seed's."""

    summary: dict[str, Any]  # as in summary.json
    curves: dict[str, Array]  # "samples", and each column as (points, seeds)
    actor: Actor  # all seeds: its K is (seeds, m, n)
    critic: Critic | None

    @property
    def K(self) -> Array:
        """The gain, (m, n), for u = u0 - K(x - y0)."""
        seed = chosen(self.summary)
        if self.summary["best_seed"] is None:
            raise InputError(f"Every seed diverged. {seed['message']}")
        if seed["K"] is None:
            raise InputError(
                "The controller has an observer, so no gain acts on y alone. Use result.controller."
            )
        return np.array(seed["K"])

    @cached_property
    def controller(self) -> Controller:
        seed = chosen(self.summary)
        return Controller.from_record(seed["controller"] | {"verdict": seed["verdict"]})

    @cached_property
    def model(self) -> Model | None:
        """The plant as the method fitted it, in the user's units, or None if it fits none."""
        return model_from(self.summary["model"])

    @property
    def verdict(self) -> Verdict:
        return Verdict(
            **chosen(self.summary)["verdict"],
            margins=self.summary["verdict"]["margins"],
        )

    @property
    def table(self) -> dict[str, Array]:
        """The curves as flat columns, for `pandas.DataFrame`: a row for each point and seed."""
        seeds = [seed["seed"] for seed in self.summary["seeds"]]
        samples, seed = np.meshgrid(self.curves["samples"], seeds, indexing="ij")
        measures = {name: each for name, each in self.curves.items() if name != "samples"}
        columns = {"samples": samples, "seed": seed} | measures
        return {name: each.flatten() for name, each in columns.items()}

    def plot(self) -> "Figure":
        """The learning curves, as means over the seeds with their 95% bands."""
        from torchlqr.plotting.notebook import plot  # late: Matplotlib is slow to import

        return plot(self.summary, self.curves)

    def __repr__(self) -> str:
        summary, best = self.summary, chosen(self.summary)
        counts = Counter(seed["status"] for seed in summary["seeds"])
        samples = max(seed["samples"] for seed in summary["seeds"])
        facts = {"seeds": ", ".join(f"{count} {status}" for status, count in counts.items())}
        if summary["best_seed"] is not None:
            facts["seeds"] += f"; the best is seed {best['seed']}" * (counts.total() > 1)
            facts |= self._facts(best)
        reasons = (textwrap.fill(reason, 86) for reason in self.verdict.reasons)
        facts["verdict"] = "\n".join([self.verdict.level, *reasons])
        lines = [f"Result of {summary['algo']} on {summary['plant']}, after {samples:,} samples"]
        for label, text in facts.items():
            lines.append(f"  {label:<12}{text}".replace("\n", "\n" + " " * 14))
        return "\n".join(lines)

    def _facts(self, best: dict[str, Any]) -> dict[str, str]:
        if best["K"] is None:
            facts = {"controller": repr(self.controller)}
        else:
            facts = {"K": np.array2string(self.K, 86, 4, suppress_small=False, threshold=60)}
        for key in ("gain_error", "cost_gap"):
            if best[key] is not None:
                facts[key.replace("_", " ")] = f"{best[key]:.3g}"
        if evidence := best["evidence"]:
            costs = in_words(evidence)[1].items()
            facts["cost"] = "\n".join(f"{side}, {evidence['kind']}: {text}" for side, text in costs)
        return facts

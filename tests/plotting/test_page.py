from html.parser import HTMLParser
from pathlib import Path

import control
import numpy as np
import pytest

from tests.helpers import plant, simulate_log, summary_of
from torchlqr import Controller, Plant, design, identify, learn
from torchlqr.envs.plant_env import PlantEnv
from torchlqr.plotting.page import write_page

pytestmark = pytest.mark.page

NAME = "<script>alert($x$)</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def step_test():
    """3 exp(-0.5 s) / (2 s + 1), under one step."""
    time = 0.05 * np.arange(400)
    y = 3 * (1 - np.exp(-(time - 2.5).clip(min=0) / 2))
    noise = 0.005 * np.random.default_rng(0).normal(size=400)
    return {"time (s)": time, NAME: 20 + y + noise, "u": 1.0 * (time >= 2)}


def test_the_page_of_a_step_test():
    wishes = {"max_error": 1, "max_effort": 5, "track": [NAME]}
    result = learn(step_test(), outputs=[NAME], output="r", **wishes)
    page, summary = Page("r/report.html"), result.summary
    assert "script" not in page.tags
    assert page.tags.count("svg") == 4
    assert all(link.startswith("#") for link in page.links)
    assert set(result.verdict.reasons) <= set(page.texts)
    assert f"{result.verdict.margins['phase']:.3g} degrees" in page.texts

    run = summary["free_run"]
    np.testing.assert_allclose(run["measured"][0], step_test()[NAME], atol=1e-4)
    errors = np.subtract(run["measured"], run["model"])
    fit = 100 * (1 - np.linalg.norm(errors) / (20 * np.std(run["measured"])))
    assert f"{NAME}: the model fits to {fit:.1f}%" in page.texts
    assert len(summary["robustness"]["plausible"]) > 3

    rows = page.texts.index(f"peak error of {NAME}, under load")
    gentler, chosen, bolder = (float(text.split()[0]) for text in page.texts[rows + 1 : rows + 4])
    assert gentler > chosen > bolder
    # Each key gives the design that stands under it.
    model = identify(step_test(), outputs=[NAME])
    for other, bound in zip(summary["robustness"]["designs"], (1.3, 2), strict=True):
        assert other["key"] == f"plant.max_sensitivity={bound}"
        assert other["key"] in page.texts
        again = design(model, max_sensitivity=bound, **wishes)
        np.testing.assert_allclose(
            Controller.from_record(other["controller"]).K, again.K, rtol=1e-6
        )


def test_beside_an_optimal_gain_stand_those_of_other_efforts():
    known = Plant([[1.1, 0.2], [0, 0.9]], [0, 1], discrete=True)
    result = learn(known, samples=5000, output="r")
    for other, R in zip(result.summary["robustness"]["designs"], (4, 0.25), strict=True):
        K = control.dlqr(result.model.A, result.model.B, np.eye(2), R)[0]
        np.testing.assert_allclose(other["controller"]["D"], K, rtol=1e-6)
    assert "Robustness" in Page("r/report.html").texts


@pytest.mark.parametrize("kind", ["log of states", "simulator", "diverged"])
def test_every_kind_of_run_has_a_page(kind):
    rows = simulate_log(plant("ex1"), 300)
    source, options = {
        "log of states": ({"x": rows[:, :2], "u": rows[:, 2:]}, {"Q": 1, "R": 1, "algo": "lspi"}),
        "simulator": (PlantEnv(plant("ex1")), {"samples": 400, "evaluation_samples": 100}),
        "diverged": (
            plant(),
            {"algo": "single_timescale", "samples": 999, "settings": {"actor_step": 99}},
        ),
    }[kind]
    result = learn(source, output="r", **options)
    assert f"Verdict: {result.verdict.level}" in Page("r/report.html").texts
    assert (result.verdict.level == "rejected") == (kind == "diverged")


def test_a_reason_stays_text():
    learn(plant(), samples=500, output="r")
    reason = summary_of("r")["seeds"][0]["verdict"]["reasons"][0]
    path = Path("r/summary.json")
    path.write_text(path.read_text().replace(reason, NAME))
    page = Page(write_page(Path("r")))
    assert NAME in page.texts
    assert "script" not in page.tags


def test_a_bundled_plant_gets_its_page_only_when_asked(cli):
    cli("train", "samples=1000", "hydra.run.dir=r")
    assert not Path("r/report.html").exists()
    assert "report.html" in cli("report", "r").out
    assert "Verdict: doubtful" in Page("r/report.html").texts

"""Runs the docs as a reader would. A titled block is a file to save; `sh` blocks are not run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchlqr
from tests.helpers import ROOT, environment, summary_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(bash|python|yaml|c)(?: title=(\S+))?\n(.*?)^```", re.M | re.S)
CHECKS = {
    "plant-files.md": lambda seed: seed["cost_gap"] < 0.01,
    "extending.md": lambda seed: seed["cost_gap"] < 0.03,
    "simulators.md": lambda seed: seed["evidence"]["learned"]["terminations"] == 0,
    "logs.md": lambda seed: seed["verdict"]["level"] == "trusted",
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_examples_run(page):
    for language, title, code in BLOCK.findall(page.read_text()):
        if language == "c" and not title:
            continue
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code)
            continue
        program = ["bash", "-e"] if language == "bash" else [sys.executable]
        done = subprocess.run(
            [*program, "-c", code], env=environment(), capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
    if page.name in CHECKS:
        (folder,) = Path("outputs").iterdir()
        assert all(map(CHECKS[page.name], summary_of(folder)["seeds"]))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace("`", "") for heading in headings
            ]


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text()
    for name in torchlqr.__all__:
        assert f"`{getattr(torchlqr, name).__name__}(" in text

"""Runs the docs as a reader would. A titled block is a file to save; `sh` blocks are not run."""

import importlib
import re
import subprocess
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


def run_line(line, cli):
    # The shell splits the words, so that its quoting is tested too.
    if command := re.match(r"python -m torchlqr\.(\w+) (.*)", line):
        words = subprocess.check_output(["bash", "-c", f"printf '%s\\n' {command[2]}"], text=True)
        shown = cli(command[1], *words.splitlines())
        assert not shown.failed, shown.err
    else:
        subprocess.run(["bash", "-e", "-c", line], env=environment(), check=True)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_examples_run(page, cli, monkeypatch):
    """In this process where that can be, since each new one takes seconds to import torch."""
    monkeypatch.syspath_prepend(Path.cwd())
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line, cli)
    if page.name in CHECKS:
        (folder,) = Path("outputs").iterdir()
        assert all(map(CHECKS[page.name], summary_of(folder)["seeds"]))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text()
    for name in torchlqr.__all__:
        assert f"`{getattr(torchlqr, name).__name__}(" in text

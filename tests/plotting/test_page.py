from html.parser import HTMLParser
from pathlib import Path

from benchmarks.linear_rigs import MEASURED
from tests.helpers import rig_log
from torchlqr import Log, learn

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


def test_the_page_is_whole_needs_nothing_else_and_keeps_names_as_text():
    rig = MEASURED["oven"]
    y, u = rig_log(rig)
    result = learn(Log({NAME: y, "u": u}, outputs=[NAME]), Q=rig.Q, R=rig.R, output="r")
    page = Page("r/report.html")
    assert "script" not in page.tags
    assert page.texts.count(NAME) == 3  # above the unseen data and the two responses
    assert page.tags.count("svg") == 4
    assert all(link.startswith("#") for link in page.links)
    assert f"{result.summary['verdict']['margins']['phase']:.3g} degrees" in page.texts
    assert set(result.verdict.reasons) <= set(page.texts)


def test_a_bundled_plant_gets_its_page_only_when_asked(cli):
    cli("train", "samples=1000", "hydra.run.dir=r")
    assert not Path("r/report.html").exists()
    assert "report.html" in cli("report", "r").out
    assert "Verdict: doubtful" in Page("r/report.html").texts

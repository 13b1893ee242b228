import signal
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import plant, session, summary_of
from torchlqr import learn
from torchlqr.control.oracle import Policy
from torchlqr.training.session import Session

HELD = {"algo": "single_timescale", "settings": {"actor_step": 0}, "sampler": "trajectory"}


def gap(known, K):
    return Policy(known, K).J / Policy(known, known.optimum[0]).J - 1


def test_each_point_is_measured_on_the_plant_of_its_time():
    first, later = plant(), plant(A=0.5 * plant().A)
    result = learn(first, samples=1000, change_at=400, changed_A=later.A, **HELD)
    before = result.curves["samples"] < 400
    expected = np.where(before, gap(first, first.K0), gap(later, first.K0))
    np.testing.assert_allclose(result.curves["cost_gap"][:, 0], expected)
    np.testing.assert_allclose(result.summary["K_optimal"], later.optimum[0])


def test_the_samples_change_at_the_given_count():
    changing = learn(plant(), samples=401, change_at=400, changed_B=0.4, **HELD).curves["regret"]
    steady = [session(plant(), samples=401, **HELD) for _ in range(2)]
    for run, samples in zip(steady, (400, 401), strict=True):
        run.advance(samples)
    assert changing[-2] == pytest.approx(steady[0].env.regret.numpy())
    assert changing[-1] != pytest.approx(steady[1].env.regret.numpy())


@pytest.mark.parametrize("stop", [3000, 7000])
def test_the_bundled_experiment_resumes_on_either_side_of_the_change(cli, monkeypatch, stop):
    arguments = "+experiment=changing_plant", "num_seeds=2", "checkpoint_seconds=1e9"
    arguments += ("measurements=10",)
    cli("train", *arguments, "hydra.run.dir=whole")
    advance = Session.advance

    def interrupted(self, until):
        advance(self, until)
        if self.samples >= stop - 1500:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Session, "advance", interrupted)
        assert cli("train", *arguments, "hydra.run.dir=parts").failed
    assert (summary_of("parts")["seeds"][0]["samples"] > 5000) == (stop > 5000)
    cli("train", "resume=parts")
    assert Path("parts/curves.csv").read_bytes() == Path("whole/curves.csv").read_bytes()
    assert summary_of("parts")["seeds"][0]["cost_gap"] < 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"changed_B": 0.4}, "needs plant.change_at"),
        ({"change_at": 50}, "needs plant.change_at"),
        ({"change_at": 100, "changed_B": 0.4}, "beyond the run's end"),
        ({"change_at": 50, "changed_B": [[1, 2]]}, "must be 4x3"),
        ({"change_at": 50, "changed_A": 3, "changed_B": 0}, "After the change: .*not stabilisable"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        learn(plant(), samples=100, **keys)

import numpy as np
import pytest

from tests.readers.rigs import gain_error, record
from torchlqr.readers.logs import Log

X, U = record(push=0.02)
ROW = np.arange(len(X))


@pytest.mark.parametrize("speed", [0, 0.03, 1])
@pytest.mark.parametrize("period", [2 * np.pi, 360, 4096, 4000])
def test_an_angle_is_unwrapped_if_named_and_doubted_if_not(period, speed):
    angle = (X[:, 0] + speed * ROW) * period / (2 * np.pi)
    angle = angle.round() if period > 360 else angle
    columns = {"x1": angle % period, "x2": X[:, 1], "u": U}
    log = Log(columns, angles="x1")
    assert log.periods.tolist() == [period, 0]
    assert log.y[:, 0] == pytest.approx(angle)
    assert ["unwrapped" in note for note in log.notes + log.doubts] == [True]
    assert np.array_equal(columns["x1"], angle % period)
    assert ["plant.angles=x1" in doubt for doubt in Log(columns).doubts] == [True]


def test_episodes_and_glitches_do_not_put_an_angle_on_another_turn():
    rows = np.r_[np.argmax(X[:, 0] < -0.1) : 500, np.argmax(X[:, 0] > 0.1) : 500]
    x = np.column_stack([X[rows, 0] % (2 * np.pi), X[rows, 1]])
    x[200, 0] = 4000
    log = Log(
        {"x": x, "u": U[rows], "episode": np.cumsum(np.r_[0, np.diff(rows) < 0])}, angles="x1"
    )
    assert log.y == pytest.approx(X[np.delete(rows, 200)])
    assert gain_error(log) < 0.005


def test_an_angle_that_never_wraps_has_only_the_period_of_its_unit():
    assert Log({"x": X, "u": U}, angles="x1").periods.tolist() == [0, 0]
    assert Log({"x [deg]": X[:, 0], "u": U}, angles="x").periods.tolist() == [360]


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).uniform(-np.pi, np.pi, len(X)),
        255 * (ROW // 50 % 2),
        360 * np.sin(ROW / 20) ** 2,
    ],
    ids=["noise", "relay", "sine"],
)
def test_other_signals_are_not_taken_to_wrap(values):
    assert not Log({"x": values, "u": U}).doubts

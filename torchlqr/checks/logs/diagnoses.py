"""Faults of a log that no cleaning can be sure of. Each test gives the cause and the next step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchlqr.checks.logs.witness import Autoregression
from torchlqr.control.model import Model
from torchlqr.errors import argument
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.regression import Regression, ages, lagged, log_det
from torchlqr.linalg import Array

# In twice the log likelihood. Far above any table's value, as real errors are not white and normal.
BEYOND_CHANCE = 40.0
FEW_LAGS = 8  # enough for a PID with its filter, or for an observer
LEAST_TEST_SIGNAL = 0.05  # of an input's variance. A logger's noise of 20% would leave 0.04
CLEARLY = 3.0  # times, between two variances
JUMP = 6.0  # times an input's usual change in a sample
ABRUPT = 0.7  # of an input's deviation. Independent normal levels differ by 0.95 at the median
STILL = 0.003  # and a change that is none, but for the dither
PURE_TONE = 0.9  # of an input's variance. A square wave has 0.81 in its first harmonic
LEAST_CYCLES = 3
HELD = 0.4  # an input's correlation with its last row: 0.5 if each level is held for two rows
VAGUE = 0.5  # the relative error of a response, on plausible models that lie 3 standard errors out
LEAST_SHARE = 0.05  # of the errors' variance, for a hidden state to matter
PAST_PIECES = 8  # they reach back 127 samples
CORRELATED = 0.5  # a quarter of the variance


def evidence_for(more: Array, targets: Array, known: Array) -> float:
    """What the columns `more` tell of the targets beyond those `known`, less what chance would.

    In twice the log likelihood.
    """
    fit = Regression.of(np.hstack([known, more]), targets)
    gained = log_det(fit.on(known.shape[1]).residual_root) - log_det(fit.residual_root)
    return (fit.rows - fit.k) * gained - more.shape[1] * targets.shape[1]


def helps(more: Array, targets: Array, known: Array) -> bool:
    return evidence_for(more, targets, known) > BEYOND_CHANCE + 2 * more.shape[1] * targets.shape[1]


def _split(regression: Autoregression, m: int) -> tuple[Array, Array, Array]:
    """The past of y, the constant with the past of the other signals, and u now."""
    p, width = regression.signals.p, regression.signals.z.shape[1]
    is_y = np.append(False, np.tile(np.arange(width) < p, regression.lags))
    return regression.past[:, is_y], regression.past[:, ~is_y], regression.now[:, p : p + m]


def pure_feedback(regression: Autoregression, names: Sequence[str], static: bool) -> str | None:
    """With `static`, only a plain gain counts as feedback."""
    lags = 0 if static else min(regression.signals.most_lags(), FEW_LAGS)
    for column, name in enumerate(names, regression.signals.p):
        if _is_feedback(regression, column, lags):
            return (
                f"The log has no test signal, and so too little excitation: apart from noise and "
                f"rounding, {name} follows from the other columns, as under pure feedback, so its "
                "effect cannot be told apart. Record again with a step of the set point, or with "
                "a test signal added to each input."
            )
    return None


def _is_feedback(regression: Autoregression, column: int, lags: int) -> bool:
    """Fits the law a(z) u = b(z) [the other signals] + r, whose test signal is r / a(z)."""
    signals, width = regression.signals, regression.signals.z.shape[1]
    rows = np.arange(len(signals.z))
    # Before a stretch the loop is taken to have rested, so that a step in its first rows shows.
    earlier = rows[:, None] - np.minimum(np.arange(lags + 1), signals.age[:, None])
    table = np.column_stack([np.ones(len(rows)), signals.z[earlier].reshape(len(rows), -1)])
    u, whole = signals.z[:, [column]], signals.age >= lags
    table[:, 1 + column] = 0.0
    law = Regression.of(table[whole], u[whole])
    alone = law.on([0, *range(1 + column, law.k, width)])
    own, r = law.covariance.item(), (u - table @ law.coefficients.T)[:, 0]
    if alone.covariance.item() < CLEARLY * own or np.abs(r).max() > JUMP * np.diff(u.T).std():
        return False
    taps = law.coefficients[0, 1:].reshape(lags + 1, width)
    taps[0, column] = -1.0
    squares = (taps**2).sum(0)
    noise = squares @ signals.rounding + regression.sensor_noise(np.diag(squares[: signals.p]))
    spectrum = np.fft.fft(r * whole)[1:] / np.fft.fft(taps[:, column], len(r))[1:]
    share = (np.abs(spectrum) ** 2).mean() / len(r) / u.var()
    return bool(own < CLEARLY * noise and share < LEAST_TEST_SIGNAL)


def one_sine(signals: Signals, names: Sequence[str]) -> str | None:
    for column, name in enumerate(names, signals.p):
        u = signals.z[:, column]
        power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
        top = power.argmax()  # the number of cycles. The window spreads a line over five bins
        if top >= LEAST_CYCLES and power[top - 2 : top + 3].sum() > PURE_TONE * power.sum():
            return (
                f"The log has too little excitation: {name} is one sine, which shows the plant at "
                "one frequency alone. Record again with steps, or with a random signal."
            )
    return None


def unseen_input(regression: Autoregression, model: Model, names: Sequence[str]) -> str | None:
    """An input that helps no prediction, and on whose response no plausible models agree."""
    if not model.plausible or model.scale is None:
        return None
    z, sizes = np.exp(1j * np.geomspace(1e-4, np.pi, 40)), model.scale[: len(model.y0), None]
    best, *others = (each.transfer(z) / sizes for each in (model, *model.plausible))
    errors = np.abs(np.array(others) - best).max(0) / np.abs(best).clip(min=1e-300)
    p, width = regression.signals.p, regression.signals.z.shape[1]
    for i, name in enumerate(names):
        own = np.arange(1 + p + i, regression.fit.k, width)
        if errors[..., i].min() > VAGUE and not helps(
            regression.past[:, own], regression.y, np.delete(regression.past, own, axis=1)
        ):
            return (
                f"The log has too little excitation: it barely shows what {name} does. Record "
                "again with larger changes of it. If it acts very late, give plant.delay."
            )
    return None


def runs_backwards(regression: Autoregression, m: int) -> str | None:
    """Read backwards, the inputs would drive the measurements more, and answer them less."""
    signals = regression.signals
    last = np.append(signals.age[1:] == 0, True)
    back = Autoregression(replace(signals, z=signals.z[::-1], age=ages(last[::-1])), False)
    (drive, answer), (back_drive, back_answer) = _flows(regression, m), _flows(back, m)
    if min(back_drive - drive, answer - back_answer) < BEYOND_CHANCE:
        return None
    return (
        "The inputs seem to follow the measurements more than they drive them. Either the rows are "
        "newest first, or the test signal is weak. Add a time column, or if the order is right, "
        "give plant.dt."
    )


def _flows(regression: Autoregression, m: int) -> tuple[float, float]:
    """What the past of u tells of y, and what that of y tells of u."""
    y_past, u_past, u = _split(regression, m)
    drive = evidence_for(u_past[:, 1:], regression.y, np.hstack([y_past, u_past[:, :1]]))
    return drive, evidence_for(y_past, u, u_past)


def input_is_late(regression: Autoregression, m: int, is_state: bool) -> str | None:
    """A row's input explains that row's measurement, and feedback cannot be the reason."""
    whole = np.append(regression.signals.age[1:] > 0, False)[regression.rows]  # has its input
    if whole.sum() < 2 * regression.past.shape[1]:
        return None
    y_past, u_past, u = _split(regression, m)
    news = regression.unexplained(u)[whole]
    y_past, u_past, u, y = y_past[whole], u_past[whole], u[whole], regression.y[whole]
    at_once = evidence_for(news, regression.errors[whole], u_past[:, :1])
    if at_once < BEYOND_CHANCE + 2 * y.shape[1] * m:
        return None
    # Correlations cannot tell u acting on y from y acting on u. But feedback seldom moves in jumps.
    changes = np.abs(u - u_past[:, 1 : 1 + m])
    jumps = (changes > ABRUPT).sum() > (changes > STILL).sum() / 2
    chance = min(at_once / 10, BEYOND_CHANCE + y_past.shape[1])
    is_open_loop = jumps and evidence_for(y_past, u, u_past) < chance
    # Nor does it make the last state and this row's input all that there is to know.
    p = y.shape[1]
    one_step = np.hstack([u_past[:, :1], y_past[:, :p], regression.now[whole, p:]])
    if not (is_open_loop or (is_state and evidence_for(u_past[:, 1:], y, one_step) < chance)):
        return None
    return (
        "The input in a row already shows in that row's measurement. Most likely a row holds the "
        "input that led to it, and not the one that followed: shift the input columns up by one "
        "row. If the input truly passes straight to a sensor, leave that sensor out."
    )


def thinned(regression: Autoregression, m: int) -> str | None:
    """An input that is new in every row, with errors whose size follows a beat.

    A test signal that switches between the rows does so at the same places again and again.
    """
    _, u_past, u = _split(regression, m)
    if (np.diag(np.corrcoef(u.T, u_past[:, 1 : 1 + m].T), m) > HELD).all():
        return None
    squares = np.zeros((len(regression.signals.z), regression.signals.p))
    squares[regression.rows] = regression.errors**2 - (regression.errors**2).mean(0)
    # The periodogram, in twice the log likelihood. Slow changes of size are no beat.
    power = np.abs(np.fft.rfft(squares, 2 * len(squares), axis=0)[len(squares) // 10 :]) ** 2
    if (2 * power.max(0) < (BEYOND_CHANCE + 2 * np.log(len(power))) * power.mean(0)).all():
        return None
    return (
        "The input seems to have changed between the rows, as when only every few rows of a log "
        "are kept. The fit then understates its effect. Give all the rows, and set the "
        "controller's sample time with plant.control_dt."
    )


def hidden_state(regression: Autoregression) -> str | None:
    """Earlier rows help to predict the next, which a whole state would make needless."""
    one_step = regression.fit.on(1 + regression.signals.z.shape[1])
    share = (1 - regression.S.diagonal() / one_step.covariance.diagonal()).max()
    if share < LEAST_SHARE:
        return None
    return (
        f"The columns in plant.states are not the whole state: earlier rows explain {share:.0%} "
        "of what one step leaves, as with a delay, a lag or sensor noise. Give them as "
        "plant.outputs."
    )


def left_out(regression: Autoregression, m: int, others: Mapping[str, Array]) -> str | None:
    """Columns that explain both the input and the errors: the fit credits the input with them."""
    found = [name for name, column in others.items() if _confounds(regression, m, column)]
    if not found:
        return None
    key = argument("plant.disturbances", found[0] if len(found) == 1 else found)
    return (
        f"The input and the model's errors both follow {' and '.join(found)}, which the fit was "
        f"not given. So the input's effect may be wrong, even in its sign. Give {key} if that "
        "acts on the plant. If it is one of the plant's sensors, add it to the outputs."
    )


def _confounds(regression: Autoregression, m: int, column: Array) -> bool:
    signals, changes = regression.signals, np.diff(column)
    if changes.std() <= 1e-3 * np.abs(changes).mean():  # constant, or a clock
        return False
    # A trace of noise, so that an exact function of the other columns does not reveal their dither.
    noise = 0.1 * changes.std() * np.random.default_rng(1).standard_normal(len(column))
    w = (column + noise - column.mean()) / column.std()
    # Its value now, and then its sums over ever longer pieces of the past, as it may act late.
    sums, ends = np.append(0.0, w.cumsum()), np.append(0, 2 ** np.arange(PAST_PIECES))
    history = -np.diff(sums[(regression.rows[:, None] + 1 - ends).clip(min=0)], axis=1)
    constant, news = regression.past[:, :1], regression.unexplained(history)
    if not helps(news[:, 1:], regression.errors, constant):
        return False
    u = regression.now[:, signals.p : signals.p + m]
    if helps(news, regression.unexplained(u), np.hstack([constant, regression.errors])):
        return True
    # The input may also move with it by habit, as with the time of day. Then nothing drives it.
    recent = regression.past[:, 1 : 1 + FEW_LAGS * signals.z.shape[1]]
    own_past = lagged(w[:, None], regression.rows, range(1, min(regression.lags, FEW_LAGS) + 1))
    if helps(recent, history[:, :1], np.hstack([own_past, history[:, 1:]])):
        return False
    return bool(np.abs(np.corrcoef(history[:, 0], u.T)[0, 1:]).max() > CORRELATED)


def shifted(signals: Signals, m: int) -> Signals:
    """With the inputs moved up by one row."""
    z, inputs = signals.z.copy(), slice(signals.p, signals.p + m)
    z[:-1, inputs] = signals.z[1:, inputs]
    return replace(signals, z=z)

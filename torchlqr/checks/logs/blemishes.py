"""Faults of a log that no mending can be sure of. Each test gives the cause and the next step."""

from dataclasses import replace

import numpy as np

from torchlqr.checks.logs.rivals import History
from torchlqr.control.goal import Goal
from torchlqr.identification.autoregression import PIECE, Signals, log_det, regress
from torchlqr.linalg import Array

BEYOND_CHANCE = 40.0  # in twice the log likelihood
_FEEDBACK = (
    "The log has too little excitation: apart from noise and rounding, {} follows from the other "
    "columns, as under pure feedback, so its effect cannot be told apart. Record again with a "
    "random signal added to each input."
)


def gain(known: Array, more: Array, targets: Array) -> float:
    """What the columns `more` tell of the targets beyond those `known`, less what chance would.

    In twice the log likelihood.
    """
    both = np.hstack([known, more])
    before, after = (log_det(regress(each, targets)[1]) for each in (known, both))
    return (len(both) - both.shape[1]) * (before - after) - more.shape[1] * targets.shape[1]


def helps(known: Array, more: Array, targets: Array) -> bool:
    return gain(known, more, targets) > BEYOND_CHANCE + 2 * more.shape[1] * targets.shape[1]


def _split(history: History) -> tuple[Array, Array, Array]:
    """The past of y, the constant with the past of u, and u now."""
    p, width = history.signals.p, history.signals.z.shape[1]
    is_y = np.append(False, np.tile(np.arange(width) < p, history.lags))
    return history.past[:, is_y], history.past[:, ~is_y], history.now[:, p:]


def has_feedback(history: History) -> bool:
    y_past, u_past, u = _split(history)
    return helps(u_past, np.hstack([y_past, history.y]), u)


def unexcited(history: History, goal: Goal) -> str | None:
    """An input that is a gain on the measurements, apart from what noise or rounding explain."""
    signals, width = history.signals, history.signals.z.shape[1]
    for i, name in enumerate(goal.u_names, signals.p):
        own, squares = _own_part(history, i, 1)
        # Sensor noise would show as more lags.
        noise = history.sensor_noise(np.diag(squares[: signals.p])) if history.lags > 1 else 0.0
        if own < min(1.5 * (noise + signals.rounding[i] + squares[:width] @ signals.rounding), 0.5):
            return _FEEDBACK.format(name)
    return None


def _own_part(history: History, column: int, reach: int) -> tuple[float, Array]:
    """The variance of an input that is left by the rest of its row and `reach` past regressors.

    Returns also, for each signal, the sum of its squared coefficients.
    """
    width = history.now.shape[1]
    others = np.where(np.arange(width) == column, 0.0, history.now)
    fit, root = regress(np.hstack([history.past[:, :reach], others]), history.now[:, [column]])
    return root.item() ** 2 / len(others), (fit[0, 1:].reshape(-1, width) ** 2).sum(0)


def unseen_input(history: History, goal: Goal) -> str | None:
    """An input whose effect barely shows, or that has only rounding or one sine of its own."""
    signals, rounding = history.signals, history.signals.rounding
    for i, name in enumerate(goal.u_names, signals.p):
        own, squares = _own_part(history, i, history.past.shape[1])
        shapes = np.ones(1)
        # A predictable input: a smooth test signal, or none. One lag needs no more than a sine.
        if own < 0.01 and history.lags > 1:
            root = _apart_from_y(signals, i)
            signal = (root[:, -1] ** 2).sum() > 10 * own or not has_feedback(history)
            # The controller may have seen y before it was rounded, or after.
            share = own / (rounding[i] + squares @ rounding + 1e-300)
            if not signal and (own < 3 * rounding[i] or 1 / 3 < share < 3):
                return _FEEDBACK.format(name)
            shapes = np.linalg.svd(root, compute_uv=False)
        lone_sine = len(shapes) > 2 and shapes[2] < 0.05 * shapes[0]
        if lone_sine or history.shown[i - signals.p] < min(2.5, history.lags / 2):
            return (
                f"The log has too little excitation: it barely shows what {name} does. Record "
                "again with a larger random signal on it. If it acts over "
                f"{signals.most_lags()} samples late, give plant.delay."
            )
    return None


def _apart_from_y(signals: Signals, column: int) -> Array:
    """A root of the covariance of a window of an input, less what the y around it explain."""
    lags, some = signals.most_lags(), signals.thinned(PIECE)
    ones, z = np.hsplit(some.table(np.flatnonzero(some.age >= lags), lags), [1])
    z = z.reshape(len(z), lags + 1, -1)
    y = np.hstack([ones, z[..., : signals.p].reshape(len(z), -1)])
    return regress(y, z[:, : max(lags // 3, 1), column])[1] / len(y) ** 0.5


def runs_backwards(history: History) -> str | None:
    """Read backwards, the inputs would drive the measurements more, and answer them less."""
    signals = history.signals
    last = np.append(signals.age[1:] == 0, True)
    back = replace(signals, z=signals.z[::-1], age=Signals.ages(last[::-1]))
    (drive, answer), (back_drive, back_answer) = _flows(history), _flows(History(back, False))
    if min(back_drive - drive, answer - back_answer) < BEYOND_CHANCE:
        return None
    return (
        "The inputs seem to follow the measurements more than they drive them. Either the rows are "
        "newest first, or the test signal is weak. Add a time column, or if the order is right, "
        "give plant.dt."
    )


def _flows(history: History) -> tuple[float, float]:
    """What the past of u tells of y, and what that of y tells of u."""
    y_past, u_past, u = _split(history)
    drive = gain(np.hstack([y_past, u_past[:, :1]]), u_past[:, 1:], history.y)
    return drive, gain(u_past, y_past, u)


def input_is_late(history: History, goal: Goal) -> str | None:
    """A row's input explains that row's measurement, and feedback cannot be the reason."""
    (y_past, u_past, u), y, p = _split(history), history.y, history.signals.p
    whole = np.append(history.signals.age[1:] > 0, False)[history.rows]  # a last row has no input
    if whole.sum() < 2 * history.table.shape[1]:
        return None
    y_past, u_past, u, y = (each[whole] for each in (y_past, u_past, u, y))
    at_once = gain(history.past[whole], u, y)
    if at_once < BEYOND_CHANCE + 2 * y.shape[1] * u.shape[1]:
        return None
    open_loop = gain(u_past, y_past, u) < min(at_once / 10, BEYOND_CHANCE + y_past.shape[1])
    late_step = np.hstack([y_past[:, :p], u_past[:, :1], u])
    if not (open_loop or (goal.is_state and not helps(late_step, u_past[:, 1:], y))):
        return None
    return (
        "The input in a row already shows in that row's measurement. Most likely a row holds the "
        "input that led to it, and not the one that followed: shift the input columns up by one "
        "row. If the input truly passes straight to a sensor, leave that sensor out."
    )


def hidden_state(history: History) -> str | None:
    """Earlier rows help to predict the next, which a whole state would make needless."""
    if history.lags == 1:
        return None
    last = history.past[:, : 1 + history.signals.z.shape[1]]
    left = (regress(last, history.y)[1] ** 2).sum(0) / len(last)
    removed = (1 - history.S.diagonal() / left).max()
    if removed < 0.05:
        return None
    return (
        f"The columns in plant.states are not the whole state: earlier rows explain {removed:.0%} "
        "of what one step leaves, as with a delay, a lag or sensor noise. Give them as "
        "plant.outputs."
    )

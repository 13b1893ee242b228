"""Whether a gain stays safe when a large step drives the input to its limits.

The observer is told the limited input, so it has no part in this: the plant is then under state
feedback through the actuator. By their describing functions, a limit on the input lowers the gain,
and one on its rate adds a lag of up to half the time for a full swing.
"""

import numpy as np

from torchlqr.control.robust.candidates import Gains
from torchlqr.control.robust.scaled import Scaled
from torchlqr.linalg import Array, spectral_radius

# A large step is this many tolerable errors, or the output's deviation in the log if that is more.
# An input without limits is taken to swing by at least as many tolerable efforts.
LARGE_STEP = 10.0
LAG_HALVINGS = 8
SATURATED_GAINS = 0.3, 0.1, 0.03, 0.01  # what is left of a gain by ever deeper saturation


def failures(scaled: Scaled, gains: Gains) -> Array:
    """For each gain, the number of ever harder trials that it fails."""
    track, scale = scaled.goal.track, scaled.model.scale
    logged = np.zeros(len(track)) if scale is None else scale[track] / scaled.errors[track]
    kicks = np.abs(gains.F) @ np.maximum(logged, LARGE_STEP)
    swings = np.where(np.isfinite(scaled.span), scaled.span, np.maximum(2 * kicks, LARGE_STEP))
    count = np.zeros(len(gains.K), int)
    for halvings in range(LAG_HALVINGS):
        lags = swings / scaled.most_change / 2**halvings
        if lags.max(initial=0) > 1:  # for a margin, twice the gain behind twice the worst lag
            count += (lags.max(1) > 1) & (_radius(scaled, 2 * gains.K, lags) >= 1)
    limited = np.isfinite([scaled.goal.u_min, scaled.goal.u_max]).any(0)
    if track and limited.any() and not scaled.model_is_unstable:  # else a low gain is always fatal
        own = max(spectral_radius(scaled.core.A), 1.0)
        for share in SATURATED_GAINS:
            lowered = np.where(limited, share, 1)[:, None] * gains.K
            count += _radius(scaled, lowered, np.ones_like(kicks)) > own
    return count


def _radius(scaled: Scaled, K: Array, lags: Array) -> Array:
    """Of the loop in which each input moves towards -Kx by 1 / lag of the way in each sample."""
    A, B = scaled.core.A, scaled.core.B
    share = 1 / lags.clip(min=1)[..., None]
    applied = np.concatenate([-share * K, (1 - share) * np.eye(B.shape[1])], 2)
    state = np.pad(A, ((0, 0), (0, B.shape[1]))) + B @ applied
    return spectral_radius(np.concatenate([state, applied], 1))

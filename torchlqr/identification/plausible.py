"""Of the many models that a log allows, the few that differ most where feedback acts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlqr.control.dynamics import modal_shares
from torchlqr.identification.realisation import Tapped
from torchlqr.linalg import Array

COUNT = 10
# The farthest of so many draws, at this multiple of the standard error, lie about 3 errors out.
DRAWS, SPREAD = 30, 1.4
# A structure whose criterion is worse by more is ruled out: "very strong" evidence, in Kass and
# Raftery, Bayes factors, JASA 90 (1995).
RULED_OUT = 10.0
# A mode this near to the unit circle, with less than this share of the inputs' effect at its own
# frequency, is noise. Unless it grows by more e-folds over the log than chance would show.
LASTING, NOISE_SHARE, CHANCE_GROWTH = 0.02, 0.2, 10.0
DECAYS = 3  # e-folds over the log, with which the best model may keep such a mode
SEEN = 30  # radians over the whole log: a lower frequency shows mostly chance
FREQUENCIES = 24
BAND = 100  # the highest frequency that matters, over the lowest at which a loop may cross over


class Fits(NamedTuple):
    best: Tapped
    others: Sequence[Tapped]  # that the log allows too
    required: int = 0  # so many of them, the first, are always chosen

    def chosen(self, m: int, rows: int) -> list[Tapped]:
        """The best, then COUNT others, each as far as can be from all before it."""
        fits, frequencies = [self.best, *self.others], band(self.best, m, rows)
        responses = np.array([each.transfer(frequencies, m) for each in fits])
        places = [*range(1 + self.required)]
        gaps = np.min([distances(responses, responses[i]).max(1) for i in places], axis=0)
        while len(places) <= COUNT and gaps.max() > 0:
            places.append(int(np.argmax(gaps)))
            gaps = np.minimum(gaps, distances(responses, responses[places[-1]]).max(1))
        return [fits[i] for i in places]

    def joined_by(self, other: "Fits") -> "Fits":
        """With the best of another kind of model, and those that it requires."""
        more = [other.best, *other.others[: other.required]]
        return Fits(self.best, [*more, *self.others], self.required + len(more))

    def spread(self, m: int, rows: int) -> Array:
        """At each frequency, the largest distance of another model's response to any one input."""
        frequencies = band(self.best, m, rows)
        centre, *others = (each.transfer(frequencies, m) for each in (self.best, *self.others))
        gaps = [distances(each[..., [j]], centre[..., [j]]) for each in others for j in range(m)]
        return np.max(gaps, axis=0) if gaps else np.full(FREQUENCIES, 2.0)

    def with_slow_modes_settled(self, rows: int) -> "Fits":
        """The log cannot place a mode by the unit circle exactly, and chance must not decide.

        A drift or a hum fits as such a pole, which a zero nearly cancels. It may lie outside, and
        a draw parts it from its zero. Either would show a mode that no controller can hold. So in
        the others, and in the best if it hardly decays there, it is moved inside and out of the
        inputs' reach. A driven mode of the best that is much slower than the log is an integrator.
        """
        poles, shares = modal_shares(self.best.model, min(SEEN / rows, LASTING))
        radii, largest = np.abs(poles), 1 - 1 / rows
        is_drift = (shares < NOISE_SHARE) & (np.abs(radii - 1) < LASTING)
        is_drift &= radii < 1 + CHANCE_GROWTH / rows
        inside = poles / (radii / largest).clip(min=1)
        best = _moved(self.best, inside[is_drift & (radii > 1 - DECAYS / rows)], driven=False)
        if (~is_drift & (np.abs(poles - 1) < 1 / (2 * rows))).sum() == 1:
            best = _moved(best, np.ones(1), driven=True)
        return Fits(best, [_moved(each, inside[is_drift], driven=False) for each in self.others])


def _moved(fit: Tapped, poles: Array, driven: bool) -> Tapped:
    """With its nearest modes moved to these poles. Unless `driven`, no input reaches them."""
    if not 0 < len(poles) < len(fit.drift) + driven:
        return fit
    own, modes = np.linalg.eig(fit.model.A)
    nearest, places = np.unique(np.abs(own - poles[:, None]).argmin(1), return_index=True)
    left, right = modes[:, nearest], np.linalg.pinv(modes)[nearest]
    A = fit.model.A + (left * (poles[places] - own[nearest]) @ right).real
    B = fit.model.B if driven else fit.model.B - (left @ right).real @ fit.model.B
    return replace(fit, model=replace(fit.model, A=A, B=B))


class Contender(NamedTuple):
    fits: Fits
    errors: Array  # (rows, p): the innovations of the best, or NaN in the rows that it left out
    parameters: int
    residuals: Array | None = None  # likewise, of its simulation
    inflation: float = 1.0  # how much the likelihood overstates the evidence


def band(fit: Tapped, m: int, rows: int) -> Array:
    """Frequencies up to twice the phase crossover, beyond which a loop has little gain."""
    grid = np.geomspace(1 / max(rows, 10), np.pi, 200)
    response = fit.transfer(grid, m)
    strongest = np.abs(response).sum(0).argmax(0)  # each input's output
    phase = np.unwrap(np.angle(response[:, strongest, np.arange(m)]), axis=0)
    beyond = np.flatnonzero((phase[0] - phase).min(1) > np.pi)
    top = min(2 * grid[beyond[0]], np.pi) if len(beyond) else np.pi
    return np.geomspace(np.clip(grid[0], top / BAND, top / 10), top, FREQUENCIES)


def distances(responses: Array, centre: Array) -> Array:
    """The relative difference, from 0 to 2, of each response from one, at each frequency."""
    difference = np.linalg.norm(responses - centre, axis=(-2, -1))
    sizes = np.linalg.norm(responses, axis=(-2, -1)) + np.linalg.norm(centre, axis=(-2, -1))
    return 2 * difference / sizes.clip(min=1e-300)

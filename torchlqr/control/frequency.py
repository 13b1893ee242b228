"""Frequency responses of discrete systems, with frequencies in radians a sample."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from torchlqr.linalg import Array

ALL = slice(None)
BALANCING_SWEEPS = 30  # at most; two or three are usual


def responder(A: Array, B: Array, C: Array) -> Callable[..., Array]:
    """The function from frequencies to C (zI - A)^-1 B, (frequencies, outputs, inputs).

    One Schur form serves all frequencies, and stays accurate where poles repeat. Slices of the
    outputs and of the inputs may follow the frequencies, and save the work for the others.
    """
    if not len(A):
        return lambda frequencies: np.zeros((len(frequencies), len(C), B.shape[1]), complex)
    balanced, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    T, Z = scipy.linalg.schur(balanced, output="complex", check_finite=False)
    inputs, outputs = Z.conj().T @ (B / units[:, None]), C * units @ Z

    def response(frequencies: Array, rows: slice = ALL, columns: slice = ALL) -> Array:
        own = inputs[:, columns]
        z, shape = np.exp(1j * frequencies), (own.shape[1], len(frequencies))
        x = np.empty((len(T), shape[0] * shape[1]), complex)
        for i in reversed(range(len(T))):
            later = (T[i, i + 1 :] @ x[i + 1 :]).reshape(shape)
            x[i] = ((own[i, :, None] + later) / (z - T[i, i])).ravel()
        return (outputs[rows] @ x).reshape(len(C[rows]), *shape).transpose(2, 0, 1)

    return response


def near_resonances(poles: Array, count: int, reach: float = 6.0) -> Array:
    """`count` frequencies about each lightly damped pole, within sinh(reach) widths."""
    angles, widths = np.abs(np.angle(poles)), np.abs(1 - np.abs(poles)).clip(min=1e-9)
    sharp = widths < 0.1 * angles
    near = angles[sharp, None] + widths[sharp, None] * np.sinh(np.linspace(-reach, reach, count))
    return near[(near > 0) & (near < np.pi)]


def balanced_gain(S: Array) -> Array:
    """The largest singular value of each square S, (..., m, m), whatever the signals' units.

    A change of units turns S into D S / D for a diagonal D. Osborne's iteration finds the D that
    makes S smallest, so this is the usual upper bound on the structured singular value: it covers
    errors in all channels at once (Skogestad and Postlethwaite, Multivariable Feedback Control).
    """
    m = S.shape[-1]
    if m == 1:
        return np.abs(S[..., 0, 0])
    if m == 2:  # balanced, both off-diagonal entries have the size of their geometric mean
        total = (np.abs(S[..., [0, 1], [0, 1]]) ** 2).sum(-1) + 2 * np.abs(
            S[..., 0, 1] * S[..., 1, 0]
        )
        twice = 2 * np.abs(determinant(S))
        return (np.sqrt(total + twice) + np.sqrt((total - twice).clip(min=0))) / 2
    squares = (np.abs(S) ** 2 + 1e-60) * (1 - np.eye(m))
    weights = np.ones(S.shape[:-1])  # the squares of D
    for _ in range(BALANCING_SWEEPS):
        before = weights.copy()
        for i in range(m):
            column, row = squares[..., i] * weights, squares[..., i, :] / weights
            weights[..., i] = np.sqrt(column.sum(-1) / row.sum(-1))
        if np.abs(weights / before - 1).max(initial=0) < 0.02:
            break
    S = S * np.sqrt(weights[..., :, None] / weights[..., None, :])
    return np.sqrt(np.linalg.eigvalsh(S.conj().mT @ S)[..., -1])


# NumPy takes about a microsecond for each matrix of a stack, however small. Most plants have one or
# two inputs, and for those the next three functions are several times quicker.


def product(left: Array, right: Array) -> Array:
    if left.shape[-1] > 2:
        return left @ right
    first = left[..., :1] * right[..., :1, :]
    return first if left.shape[-1] == 1 else first + left[..., 1:] * right[..., 1:, :]


def determinant(M: Array) -> Array:
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return M[..., 0, 0] if M.shape[-1] == 1 else np.linalg.det(M)


def inverse(M: Array) -> Array:
    if M.shape[-1] == 2:
        return M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant(M)[..., None, None]
    return 1 / M if M.shape[-1] == 1 else np.linalg.inv(M)


class Shifts:
    """x' = Fx + Gw, without the states that only repeat another one a sample later.

    Such a state is z^-k times a kept one, so a delay of any length costs one state.
    """

    def __init__(self, F: Array, G: Array) -> None:
        single = ((F != 0).sum(1) == 1) & (F.sum(1) == 1) & ~G.any(1)
        source = np.where(single, F.argmax(1), np.arange(len(F)))
        self.root, self.lag = source, single.astype(int)
        for _ in range(len(F).bit_length()):  # each pass doubles the way that has been followed
            self.root, self.lag = self.root[self.root], self.lag + self.lag[self.root]
        ring = single[self.root]  # these lead to no kept state, so they are kept themselves
        self.root[ring], self.lag[ring] = np.flatnonzero(ring), 0
        self.kept = np.flatnonzero(self.lag == 0)
        self.F, self.G = F[self.kept], G[self.kept]

    def characteristic(self, frequencies: Array) -> Array:
        """det(I - F / z), whose zeros are the poles."""
        return np.linalg.det(self._pencil(frequencies))

    def response(self, H: Array, frequencies: Array) -> Array:
        """H (zI - F)^-1 G, (frequencies, outputs, inputs)."""
        G = self.G * np.exp(-1j * frequencies)[:, None, None]
        return self._folded(H, frequencies) @ np.linalg.solve(self._pencil(frequencies), G)

    def _pencil(self, frequencies: Array) -> Array:
        late = np.exp(-1j * frequencies)[:, None, None]
        return np.eye(len(self.kept)) - self._folded(self.F, frequencies) * late

    def _folded(self, M: Array, frequencies: Array) -> Array:
        """M as it acts on the kept states."""
        folded = np.tile(M[:, self.kept].astype(complex), (len(frequencies), 1, 1))
        read = (self.lag > 0) & M.any(0)
        for root in np.unique(self.root[read]):
            copies = read & (self.root == root)
            lags = powers(frequencies, self.lag[copies])
            folded[..., np.searchsorted(self.kept, root)] += lags @ M[:, copies].T
        return folded


def powers(frequencies: Array, lags: Array) -> Array:
    """z^-lag, (frequencies, lags). Products are several times quicker than exponentials."""
    table = np.ones((lags.max(initial=0) + 1, len(frequencies)), complex)
    done = 1
    while done < len(table):
        more = min(done, len(table) - done)
        table[done : done + more] = table[:more] * np.exp(-1j * done * frequencies)
        done += more
    return table[lags].T

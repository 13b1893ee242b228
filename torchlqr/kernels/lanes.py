"""The twin of `LinearEnv.simulate` for many rollouts at once, one in each SIMD lane.

Arrays here have the lane as their last dimension, so that loops over it vectorise.
"""

from torchlqr.jit import Sizes, allocating_piece, matrix, piece, vector
from torchlqr.kernels.simulator import PlantArrays
from torchlqr.linalg import Array

LANES = 64


@allocating_piece
def roll_out(
    size: Sizes,
    plant: PlantArrays,
    K: Array,
    x: Array,
    length: int,
    noise: Array,
    costs: Array,
    moments: Array,
) -> None:
    """Run the gains K, (m * n, LANES), from the states x, (n, LANES), which are overwritten.

    `noise` is (length * n, up to LANES), or has no rows. Each lane's cost goes into `costs`, and
    its sum of xx' into the rows i * n + j, for j <= i, of `moments`.
    """
    n = size.n
    F, state = matrix(size.nn, LANES), vector(n)
    for i in range(n):
        for j in range(n):
            for lane in range(LANES):
                F[i * n + j, lane], moments[i * n + j, lane] = plant.AB[i, j], 0.0
            for k in range(size.m):
                _add_scaled(F[i * n + j], -plant.AB[i, n + k], K[k * n + j])

    for t in range(length):
        _step(F, x, moments, state)
        for i in range(n if len(noise) else 0):
            for j in range(n):
                for lane in range(noise.shape[1]):
                    x[i, lane] += plant.root[i, j] * noise[t * n + j, lane]
    _costs(plant.W, K, moments, costs, matrix(size.m, LANES), n)


@piece
def _step(F: Array, x: Array, moments: Array, state: Array) -> None:
    n = len(state)
    for lane in range(LANES):
        for i in range(n):
            state[i] = x[i, lane]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += F[i * n + j, lane] * state[j]
                if j <= i:
                    moments[i * n + j, lane] += state[i] * state[j]
            x[i, lane] = total


@piece
def _costs(W: Array, K: Array, moments: Array, costs: Array, half: Array, n: int) -> None:
    """trace((Q - NK - K'N' + K'RK) moments), which is the sum of the costs of all steps."""
    m = len(half)
    for lane in range(LANES):
        costs[lane] = 0.0
    for j in range(n):
        for k in range(m):  # half = column j of RK - 2N'
            for lane in range(LANES):
                half[k, lane] = -2 * W[j, n + k]
            for other in range(m):
                _add_scaled(half[k], W[n + k, n + other], K[other * n + j])
        for i in range(n):
            moment = moments[max(i, j) * n + min(i, j)]
            _add_scaled(costs, W[i, j], moment)
            for k in range(m):
                for lane in range(LANES):
                    costs[lane] += K[k * n + i, lane] * half[k, lane] * moment[lane]


@piece
def _add_scaled(out: Array, scale: float, v: Array) -> None:
    for lane in range(LANES):
        out[lane] += scale * v[lane]

"""Standard normal numbers that both engines share.

Number i of a stream is a pure function of (seed, stream, i): SplitMix64 (Steele, Lea and Flood
2014) at a counter, then the Box-Muller transform. So a stream's whole state is one integer, and
neither the other seeds nor the size of a chunk can change it. NumPy's generators cannot seek and
cost more than all the rest of a step. Each uniform has 32 bits, so the tails end at 6.7 sigma.
"""

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import torch

from torchlqr.jit import compiled
from torchlqr.linalg import Array
from torchlqr.state import Stateful

PAIRS = 64
TILE = 2 * PAIRS  # numbers are made a tile at a time: 64 cosine halves, then 64 sine halves
ENV_STREAM, LEARNER_STREAM = 0, 1

_u = np.uint64
_ATANH = tuple(2 / (2 * k + 1) for k in range(7, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(6, -1, -1))

# Every CPU draws the same bits: polynomials stand in for libm, and there is no fast-math. That
# must be said, or a function inherits its caller's.
_OPTIONS: dict[str, Any] = {"fastmath": False, "error_model": "numpy", "no_cpython_wrapper": True}
_exact: Any = numba.njit(forceinline=False, _nrt=False, **_OPTIONS)
_exact_inline: Any = numba.njit(forceinline=True, **_OPTIONS)


@_exact_inline
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for index in range(1, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@_exact_inline
def _log(x: float) -> float:
    """log x = e log 2 + 2 atanh((f - 1) / (f + 1)), where x = 2^e f and f is near 1."""
    exponent = (np.float64(x * math.sqrt(2)).view(np.int64) >> 52) - 1023
    f = x * np.int64((1023 - exponent) << 52).view(np.float64)
    s = (f - 1) / (f + 1)
    return np.int32(exponent) * math.log(2) + s * _horner(_ATANH, s * s)


@_exact
def fill_tiles(key: np.uint64, first_tile: int, out: Array) -> None:
    """Write whole tiles of the stream `key` into `out`."""
    for tile in range(len(out) // TILE):
        halves = out[tile * TILE :]
        # Three short loops keep their constants in registers; `halves` holds what lies between.
        for pair in range(PAIRS):
            bits = key + _u((first_tile + tile) * PAIRS + pair) * _u(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> _u(30))) * _u(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> _u(27))) * _u(0x94D049BB133111EB)
            bits ^= bits >> _u(31)
            halves[pair] = np.int32(bits >> _u(32)) * 2.0**-32 + (0.5 + 2.0**-33)
            halves[PAIRS + pair] = _u(bits).view(np.float64)
        for pair in range(PAIRS):
            halves[pair] = -2 * _log(halves[pair])
        for pair in range(PAIRS):
            radius, bits = math.sqrt(halves[pair]), np.float64(halves[PAIRS + pair]).view(np.uint64)
            # An angle within 45 degrees of the x axis; the two lowest bits pick the quadrant.
            angle = (np.int32(bits & _u(0xFFFFFFFC)) + 2.0) * (math.pi / 2**33)
            radius = -radius if bits & _u(1) else radius
            cosine = radius * _horner(_COSINE, angle * angle)
            sine = radius * angle * _horner(_SINE, angle * angle)
            halves[pair] = sine if bits & _u(2) else cosine
            halves[PAIRS + pair] = cosine if bits & _u(2) else sine


def _fill_rows(keys: Array, first_tile: int, out: Array) -> None:
    for seed in range(len(keys)):
        fill_tiles(keys[seed], first_tile, out[seed])


class Noise(Stateful):
    """One stream for each seed, read in step."""

    BLOCK = 2**19  # numbers over all seeds that are made, and sent to the device, at once

    def __init__(
        self, seeds: Sequence[int], stream: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        sequences = [np.random.SeedSequence(seed, spawn_key=(stream,)) for seed in seeds]
        self.keys = np.concatenate([each.generate_state(1, np.uint64) for each in sequences])
        self.position = 0
        self._block = torch.empty(len(seeds), 0, device=device, dtype=dtype)
        self._start = self._end = 0
        self._fill: Any = None

    def prepare(self) -> None:
        """Compile the generator, which otherwise happens at the first draw."""
        self._fill = self._fill or compiled(_fill_rows, self.keys, 0, np.empty((0, 0)))

    def take(self, count: int) -> torch.Tensor:
        """The next numbers of each stream, (seeds, count)."""
        if not self._start <= self.position <= self._end - count:
            self._refill(count)
        self.position += count
        return self._block.narrow(1, self.position - count - self._start, count)

    def _refill(self, count: int) -> None:
        self.prepare()
        tiles = max(count, min(self.BLOCK // len(self.keys), 2**14)) // TILE + 2
        block = np.empty((len(self.keys), tiles * TILE))
        self._fill(self.keys, self.position // TILE, block)
        self._block = torch.as_tensor(block, dtype=self._block.dtype, device=self._block.device)
        self._start = self.position // TILE * TILE
        self._end = self._start + tiles * TILE

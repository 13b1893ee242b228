import math

import numpy as np
import scipy.stats
import torch

from torchlqr.noise import _ATANH, _COSINE, _SINE, Noise


def stream(seeds, number=0):
    return Noise(seeds, number, torch.device("cpu"), torch.float64)


def test_numbers_are_box_muller_of_splitmix64():
    noise = stream([5])
    drawn = noise.take(128)[0].numpy()
    for pair in range(64):
        bits = (int(noise.keys[0]) + pair * 0x9E3779B97F4A7C15) % 2**64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        bits ^= bits >> 31
        uniform = ((bits >> 32 ^ 2**31) + 0.5) / 2**32
        angle = ((bits & 0xFFFFFFFC ^ 2**31) - 2**31 + 2) * np.pi / 2**33
        point = (-1) ** (bits & 1) * np.sqrt(-2 * np.log(uniform)) * np.exp(1j * angle)
        expected = [point.imag, point.real] if bits & 2 else [point.real, point.imag]
        np.testing.assert_allclose(drawn[[pair, 64 + pair]], expected, atol=1e-10)


def test_numbers_have_the_bits_of_strict_arithmetic_which_every_cpu_shares():
    """NumPy rounds each operation. With the fast-math of a kernel, some draws would differ."""
    noise, u = stream([5]), np.uint64
    drawn = noise.take(128 * 20)[0].numpy().reshape(20, 2, 64)
    bits = noise.keys[0] + np.arange(20 * 64, dtype=u).reshape(20, 64) * u(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> u(30)) * u(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> u(27)) * u(0x94D049BB133111EB)
    bits ^= bits >> u(31)
    uniform = ((bits >> u(32)).astype(np.int32) + 0.5) / 2**32 + 0.5
    exponent = np.frexp(uniform * math.sqrt(2))[1] - 1
    f = np.ldexp(uniform, -exponent)
    s = (f - 1) / (f + 1)
    radius = np.sqrt(-2 * (exponent * math.log(2) + s * np.polyval(_ATANH, s * s)))
    angle = ((bits & u(0xFFFFFFFC)).astype(np.int32) + 2.0) * (math.pi / 2**33)
    halves = radius * np.polyval(_COSINE, angle**2), radius * angle * np.polyval(_SINE, angle**2)
    np.testing.assert_array_equal(np.sort(abs(drawn), 1), np.sort(abs(np.stack(halves, 1)), 1))


def test_numbers_are_normal_and_independent():
    count = 500_000
    rows = torch.cat([stream([0, 1]).take(count), stream([0], 1).take(count)]).numpy()
    assert scipy.stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert abs(scipy.stats.kurtosis(rows.ravel())) < 0.02
    shifted = [np.roll(rows[0], lag) for lag in (1, 2, 64, 128)]
    for power in (1, 2):
        correlations = np.corrcoef(np.vstack([rows, *shifted]) ** power) - np.eye(7)
        assert np.abs(correlations).max() < 4.5 / count**0.5


def test_a_stream_does_not_depend_on_its_neighbours_or_on_how_it_is_read():
    among = stream(range(10))
    pieces = torch.cat([among.take(size) for size in (1, 7, 127, 30_000, 3)], 1)
    assert torch.equal(pieces[3], stream([3]).take(pieces.shape[1])[0])

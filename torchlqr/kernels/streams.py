"""The twin of `Noise.take`."""

from typing import NamedTuple

import numpy as np

from torchlqr.jit import Seeds, allocating_piece, piece, routine, seldom
from torchlqr.kernels.lanes import PLAIN, WIDTH, transpose
from torchlqr.kernels.local import matrix, vector
from torchlqr.linalg import Array
from torchlqr.noise import TILE, fill_tiles


class Reader(NamedTuple):
    """Reads the streams of a group of seeds."""

    seeds: Seeds
    keys: Array
    rows: Array  # a tile of each seed's stream
    tile: Array  # the same numbers, in lanes
    cursor: Array  # the number of that tile in the stream, and the place of the next draw in it


@allocating_piece
def open_stream(seeds: Seeds, keys: Array, position: int) -> Reader:
    tile, cursor = vector(seeds, TILE), vector(PLAIN, 2).view(np.int64)
    cursor[0], cursor[1] = position // TILE - 1, position % TILE + TILE  # beyond the tile before
    return Reader(seeds, keys, matrix(PLAIN, WIDTH, TILE), tile, cursor)


@piece
def take(reader: Reader, out: Array) -> None:
    """Fill `out` with the next numbers."""
    tile, cursor = reader.tile, reader.cursor
    if cursor[1] + len(out) > TILE:
        _take_across_tiles(reader, out)
        return
    for i in range(len(out)):
        out[i] = tile[np.uint64(cursor[1] + i)]
    cursor[1] += len(out)


@routine
def _take_across_tiles(reader: Reader, out: Array) -> None:
    seldom()
    seeds, keys, rows, tile, cursor = reader
    for i in range(len(out)):
        if cursor[1] >= TILE:
            cursor[0], cursor[1] = cursor[0] + 1, cursor[1] - TILE
            for lane in range(seeds.size):  # seed by seed, so that an idle lane costs nothing
                fill_tiles(keys[seeds.first + lane], cursor[0], rows[lane])
            transpose(rows, tile)
        out[i] = tile[np.uint64(cursor[1])]
        cursor[1] += 1

"""Exact neighbour searches on a CPU, for the cases in which they beat a KD-tree.

Among few keys, all distances are one matrix product. Among more, nearby queries form a tile and
share its candidates; the few that this cannot settle for certain go to the KD-tree after all.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.spatial import KDTree

TILE_QUERIES, TILES_AT_ONCE = 32, 32
CANDIDATES_PER_NEIGHBOUR = 3
EXACT_MARGIN = 1.001  # covers the rounding of single precision
PAIRS_AT_ONCE = 1 << 16  # so that the work stays in cache


def nearest_among_few(queries: np.ndarray, keys: np.ndarray, k: int) -> np.ndarray:
    """Indices (query, k) of the k nearest keys, nearest first, from every distance."""
    rows, columns = _distance_factors(queries.astype(float), keys.T.astype(float))
    found, count = np.empty((len(queries), k), np.int64), max(1, PAIRS_AT_ONCE // len(keys))
    for first in range(0, len(queries), count):
        packed, bits = _with_positions(rows[first : first + count] @ columns)
        packed.partition(k - 1)
        found[first : first + count] = np.sort(packed[:, :k]) & bits
    return found


def nearest_in_tiles(queries: np.ndarray, keys: np.ndarray, k: int, threads: int) -> np.ndarray:
    """Indices (query, k) of the k nearest keys, in no order. The keys must be many more."""
    tiles, found = _tiles(queries), np.empty((len(queries), k), np.int64)
    tree = KDTree(keys, leafsize=32)

    def search(first: int) -> np.ndarray:
        members = tiles[first : first + TILES_AT_ONCE]
        found[members], exact = _search(queries[members], keys, k)
        return members[~exact]

    with ThreadPoolExecutor(threads) as pool:
        unsure = np.concatenate(list(pool.map(search, range(0, len(tiles), TILES_AT_ONCE))))
    found[unsure] = tree.query(queries[unsure], k, workers=threads)[1].reshape(-1, k)
    return found


def _tiles(points: np.ndarray) -> np.ndarray:
    """Indices (tile, member), by halving along the longest axis. Some repeat, to fill the tiles."""
    count = 1 << ((len(points) - 1) // TILE_QUERIES).bit_length()
    tiles = np.resize(np.arange(len(points)), (1, count * -(-len(points) // count)))
    columns = np.ascontiguousarray(points.T)
    while len(tiles) < count:
        places = columns.take(tiles, axis=1)
        along = places[np.ptp(places, axis=2).argmax(axis=0), np.arange(len(tiles))]
        order = along.argpartition(tiles.shape[1] // 2, axis=1)
        tiles = np.take_along_axis(tiles, order, axis=1).reshape(2 * len(tiles), -1)
    return tiles


def _distance_factors(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product holds the squared distances from (..., m, 3) to (..., 3, n)."""
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)  # or BLAS is not used
    rows = [first, np.ones_like(first[..., :1]), np.square(first).sum(axis=-1, keepdims=True)]
    squares = np.square(second).sum(axis=-2, keepdims=True)
    columns = [-2 * second, squares, np.ones_like(squares)]
    return np.concatenate(rows, axis=-1), np.concatenate(columns, axis=-2)


def _with_positions(squared: np.ndarray) -> tuple[np.ndarray, int]:
    """The values as integers, in place, with their positions in the lowest bits; and those bits.

    Partitioning these is far faster than `argpartition`.
    """
    bits = (1 << (squared.shape[-1] - 1).bit_length()) - 1
    packed = squared.view(f"i{squared.itemsize}")
    packed &= ~bits
    packed |= np.arange(squared.shape[-1], dtype=packed.dtype)
    return packed, bits


def _smallest(squared: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The smallest values `_with_positions`, the next one, and the positions' bits."""
    packed, bits = _with_positions(squared)
    packed.partition(count)
    return packed[..., :count], packed[..., count], bits


def _search(tiles: np.ndarray, keys: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For queries (tile, member, 3): their neighbours, and whether those are certain."""
    centres, columns = (tiles.min(axis=1) + tiles.max(axis=1)) / 2, np.ascontiguousarray(keys.T)
    to_keys = np.square(columns[0] - centres[:, :1])
    for axis in (1, 2):
        to_keys += np.square(columns[axis] - centres[:, axis, None])
    near, beyond, bits = _smallest(to_keys, CANDIDATES_PER_NEIGHBOUR * k)
    candidates, reach = near & bits, np.sqrt((beyond & ~bits).view(np.float32))
    members = tiles - centres[:, None]
    around = columns.take(candidates, axis=1).swapaxes(0, 1) - centres[..., None]
    near, beyond, bits = _smallest(np.matmul(*_distance_factors(members, around)), k)
    farthest = near.max(axis=-1).clip(min=0) | bits
    needed = np.sqrt(farthest.view(np.float32)) + np.linalg.norm(members, axis=-1)
    exact = (EXACT_MARGIN * needed < reach[:, None]) & (beyond - farthest > 2 * bits)
    places = np.bitwise_and(near, bits, dtype=np.intp)
    places += np.arange(len(tiles))[:, None, None] * candidates.shape[1]
    return candidates.take(places, mode="wrap"), exact  # `wrap` skips a slower check

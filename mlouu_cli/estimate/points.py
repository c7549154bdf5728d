"""Streams of points in the unit cube. Point i never depends on how a stream is cut up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from mlouu_cli.estimate.options import SampleType
from mlouu_cli.estimate.sobol import sobol_points

REPLICATES = 10
"""Independent copies of a Latin hypercube design that grows; divides the usual pilot sizes."""
GROWING_SCRAMBLINGS = 4
"""Few, since a long Sobol sequence is worth far more than several short ones."""
SCRAMBLINGS = 16
"""Of a Sobol design of fixed size; leaves whole nets when that size is a power of two."""
SLICES = (25, 20, 32, *range(16, 41))
"""Numbers of slices of a Latin hypercube, by preference."""
LARGEST_BLOCK = 64
LARGEST_HYPERCUBE = 10_000_000
"""Coordinates held at once. A larger design is several hypercubes, one after another."""

_EDGE = 2.0**-53


@dataclass(frozen=True)
class Stream:
    name: str
    points: Callable[[int, int], np.ndarray]
    """(start, stop) -> (stop - start, dimension)"""
    groups: int = 0
    """Point i belongs to group i % groups, and errors come from comparing the groups.

    0: the points are independent.
    """


def child(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def open_stream(
    seed: np.random.SeedSequence, sample_type: SampleType, dimension: int, size: int | None = None
) -> Stream:
    """A stream without end, or one made for exactly `size` points."""
    name = f"{sample_type}-{dimension}-{seed.generate_state(4).astype('>u4').tobytes().hex()}"
    if sample_type == "random":
        return Stream(name, partial(_random, seed, dimension))
    if sample_type == "sobol":
        groups = GROWING_SCRAMBLINGS if size is None else SCRAMBLINGS
        return Stream(f"{name}-x{groups}", partial(sobol_points, seed, dimension, groups), groups)
    if size is None:
        return Stream(name, partial(_growing_hypercubes, seed, dimension), REPLICATES)
    slices = next((k for k in SLICES if size % k == 0), min(size, SLICES[0]))
    return Stream(f"{name}-n{size}", _hypercube(seed, dimension, size, slices), slices)


def _inside(points: np.ndarray) -> np.ndarray:
    return points.clip(_EDGE, 1 - _EDGE, out=points)


def _random(seed: np.random.SeedSequence, dimension: int, start: int, stop: int) -> np.ndarray:
    bits = np.random.PCG64(seed)
    bits.advance(start * dimension)
    return _inside(np.random.Generator(bits).random((stop - start, dimension)))


def _growing_hypercubes(
    seed: np.random.SeedSequence, dimension: int, start: int, stop: int
) -> np.ndarray:
    """Each replicate is a run of independent Latin hypercubes of 2, 2, 4, 8, ... points."""
    pieces, first = [], 0
    while first < stop:
        size = min(max(first // REPLICATES, 2), LARGEST_BLOCK)
        last = first + size * REPLICATES
        if last > start:
            rng = np.random.default_rng(child(seed, first))
            shape = (size, REPLICATES, dimension)
            strata = rng.random(shape).argsort(axis=0)
            block = ((strata + rng.random(shape)) / size).reshape(last - first, dimension)
            pieces.append(block[max(start - first, 0) : stop - first])
        first = last
    return _inside(np.concatenate(pieces))


def _hypercube(
    seed: np.random.SeedSequence, dimension: int, size: int, slices: int
) -> Callable[[int, int], np.ndarray]:
    span = max(LARGEST_HYPERCUBE // max(dimension, 1) // slices, 1) * slices

    @lru_cache(maxsize=1)
    def piece(first: int) -> np.ndarray:
        rng, n = np.random.default_rng(child(seed, first)), min(span, size - first)
        columns = np.empty((dimension, n))
        for column in columns:
            column[:] = (_sliced_strata(rng, n, slices) + rng.random(n)) / n
        return _inside(columns).T

    def points(start: int, stop: int) -> np.ndarray:
        firsts = range(start - start % span, stop, span)
        return np.concatenate([piece(f)[max(start - f, 0) : stop - f].copy() for f in firsts])

    return points


def _sliced_strata(rng: np.random.Generator, n: int, slices: int) -> np.ndarray:
    """A permutation of range(n) in which every slice [k::slices] is itself stratified.

    Each run of `slices` neighbouring strata gives one stratum to each slice. When `slices` does
    not divide n, strata picked at random are set aside for the last points, which keeps every
    point uniform.
    """
    spare = rng.choice(n, n % slices, replace=False)
    runs = np.delete(np.arange(n), spare).reshape(-1, slices)
    return np.concatenate([rng.permuted(rng.permuted(runs, axis=1), axis=0).ravel(), spare])

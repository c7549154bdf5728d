"""Turning what a Python driver returned into real numbers, without guessing."""

from __future__ import annotations

import numpy as np

from mlouu_cli.simulate.formats.misfits import Misfit

_NOT_REAL = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}


def real_array(given: object, name: str) -> np.ndarray:
    """Masked entries become NaN. Left to itself, NumPy would take None for NaN and parse text."""
    try:
        array = np.asanyarray(given)
        if array.dtype.kind == "O":
            array = np.array([_real(item) for item in array.flat]).reshape(array.shape)
    except Exception as error:  # A user's own array type may raise anything.
        raise Misfit(f"'{name}' is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        kind = _NOT_REAL.get(array.dtype.kind, str(array.dtype))
        raise Misfit(f"'{name}' holds {kind}, not real numbers")
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array, float)


def _real(item: object) -> float:
    if not hasattr(item, "__float__"):
        raise TypeError(f"it holds {'None' if item is None else 'a ' + type(item).__name__}")
    return float(item)

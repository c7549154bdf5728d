"""Powers of huge responses overflow. They then read as not finite, and need no NumPy warning."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mlouu_cli.estimate.boundary import Sampler

P = ParamSpec("P")
T = TypeVar("T")


def silence() -> np.errstate:
    return np.errstate(over="ignore", invalid="ignore")


def silenced(estimator: Callable[P, Sampler[T]]) -> Callable[P, Sampler[T]]:
    """Only while the estimator itself runs, for a user's function may run between its steps."""

    @wraps(estimator)
    def run(*arguments: P.args, **keywords: P.kwargs) -> Sampler[T]:
        sampler = estimator(*arguments, **keywords)
        outputs: Any = None
        while True:
            try:
                with silence():
                    draws = sampler.send(outputs)
            except StopIteration as stop:
                return stop.value
            outputs = yield draws

    return run

"""How far a term's estimated variance can be trusted.

Sampling stops when the estimated variance is low enough, which favours estimates that are too low.
So plans and the decision to stop use variances raised by a part of their own uncertainty.
"""

from __future__ import annotations

import numpy as np

from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.noise import Noise
from mlouu_cli.estimate.options import Row
from mlouu_cli.estimate.term import FINE, Term

MARGIN = 0.4
"""Standard errors by which an estimated variance is raised."""
NORMAL_KURTOSIS = 3.0
PRIOR_EVENTS = 1.0
"""The trend of the coarser terms counts for as many samples as hold so many tail events."""
UNSEEN_JUMP = 4.0
"""The square of a jump that no sample has shown yet, over the response's variance."""
TIE_SAMPLES = 200


def doubts(analysis: Analysis, row: Row) -> np.ndarray:
    """(terms,) the relative standard error of each term's variance, sqrt((kurtosis - 1) / n).

    A small sample cannot show a high kurtosis, so that of the difference below counts too.
    """
    kurtosis = np.maximum(analysis.noise(row).kurtosis, NORMAL_KURTOSIS)
    kurtosis[2:] = np.maximum(kurtosis[2:], kurtosis[1:-1])
    squares = [
        2 / (term.groups - 1) if term.groups else (own - 1) / term.n
        for term, own in zip(analysis.terms, kurtosis, strict=True)
    ]
    return np.sqrt(np.minimum(squares, 1.0))


def guarded_variances(analysis: Analysis, row: Row) -> np.ndarray:
    """(terms,) what each term adds to the row's variance, on the safe side."""
    noise = analysis.noise(row)
    counts = np.array([term.n for term in analysis.terms])
    unseen = np.maximum(_trend(noise, counts), _unseen_jumps(analysis, row)) - noise.scatter
    variances = noise.variances * (1 + MARGIN * doubts(analysis, row))
    variances += np.maximum(unseen, 0) / counts
    claimed, total = analysis.estimate(row).std_error ** 2, variances.sum()
    return variances * (claimed / total) if claimed > total > 0 else variances


def _trend(noise: Noise, counts: np.ndarray) -> np.ndarray:
    """(terms,) each scatter, pulled up towards the geometric decay of the two before it.

    When rare samples make most of a difference's variance, about one sample in `kurtosis` is such
    an event, and a term with few samples may have met none.
    """
    scatter, kurtosis = noise.scatter.copy(), noise.kurtosis.copy()
    for t in range(2, len(scatter)):
        before = scatter[t - 2]
        expected = scatter[t - 1] * min(scatter[t - 1] / before, 1.0) if before else 0.0
        if expected > scatter[t]:
            weight = PRIOR_EVENTS * kurtosis[t - 1]
            scatter[t] += (expected - scatter[t]) * weight / (weight + counts[t])
            kurtosis[t] = max(kurtosis[t], kurtosis[t - 1])
    return scatter


def _unseen_jumps(analysis: Analysis, row: Row) -> np.ndarray:
    """(terms,) the scatter that one jump would bring to a term that has shown none.

    Levels that agree on many distinct values are taken as equal. Levels that agree on a few
    repeated ones, such as pass and fail, may only have been lucky.
    """
    noise = analysis.noise(row)
    spread = noise.spread.max()
    return np.array(
        [
            spread * min(UNSEEN_JUMP / term.n, 1.0)
            if spread and not scatter and _has_ties(term, row)
            else 0.0
            for term, scatter in zip(analysis.terms, noise.scatter, strict=True)
        ]
    )


def _has_ties(term: Term, row: Row) -> bool:
    values = term.values[FINE][[statistic.response for _, statistic in row], :TIE_SAMPLES]
    return 2 * max(len(np.unique(column)) for column in values) <= values.shape[1]

"""Probability laws of uncertain variables, in the deck's own parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

Parameter = float | tuple[float, ...] | tuple[str, ...]


@dataclass(frozen=True)
class Law:
    """A law by its keyword without `_uncertain`, with the parameters that were given.

    Scalar parameters have the names that `secondary_variable_mapping` uses:

        normal             mean, std_deviation, [lower_bound], [upper_bound]
        lognormal          mean with std_deviation or error_factor, or lambda with zeta; [bounds]
        uniform, loguniform   lower_bound, upper_bound
        triangular         mode, lower_bound, upper_bound
        exponential        beta
        beta               alpha, beta, lower_bound, upper_bound
        gamma, gumbel, frechet, weibull   alpha, beta
        histogram_bin      abscissas, with counts or ordinates (the last one 0)
        poisson            lambda
        binomial, negative_binomial   prob_per_trial, num_trials
        geometric          prob_per_trial
        hypergeometric     total_population, selected_population, num_drawn
        histogram_point    abscissas (integers, reals or strings), counts
    """

    name: str
    parameters: Mapping[str, Parameter]

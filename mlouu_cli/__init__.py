"""Optimization under uncertainty by multilevel Monte Carlo."""

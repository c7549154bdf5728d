"""Moments, their errors, sample allocation and the sampling loop. Arrays in, arrays out."""

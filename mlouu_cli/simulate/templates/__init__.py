"""Filling a simulator's input file from a parameters file."""

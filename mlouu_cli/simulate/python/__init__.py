"""Drivers that are Python functions."""

"""Runs a Plan by joining estimators, optimizers and the simulator."""

"""Trust-region optimizers, which know the problem only through one function."""

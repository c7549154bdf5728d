"""The `mlouu` command."""

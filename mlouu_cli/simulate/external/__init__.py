"""Drivers that are programs: their commands, files, directories and processes."""

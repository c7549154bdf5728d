"""The evaluation store: its format, its one writer, its readers and its repair."""

"""A checked tree to a frozen Plan: pointers resolved, defaults filled, mappings shaped."""

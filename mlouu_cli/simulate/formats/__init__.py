"""Parameters and results files, as text and as numbers."""

"""What a study shows and leaves behind: console, tables, results.json and HTML."""

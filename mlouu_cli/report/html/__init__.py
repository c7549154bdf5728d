"""report.html: a results record as one offline page."""

"""Running a deck from start to results, for the command and for `run_deck` alike."""

"""Finding the files on which a simulation's results depend."""

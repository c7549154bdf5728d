"""The least that Python does for 3000 runs of ./driver: write, start, wait, read.

With the argument `store` it also imports NumPy, and commits each result to SQLite before the next
run, as any tool must that loses no finished simulation.
"""

import importlib
import os
import sqlite3
import sys
import tempfile


def main(folder, storing):
    if storing:
        importlib.import_module("numpy")
        store = sqlite3.connect(f"{folder}/store", isolation_level=None)
        store.executescript(
            "PRAGMA journal_mode = PERSIST; PRAGMA synchronous = OFF; CREATE TABLE results (f)"
        )
    environment = dict(os.environb)
    for number in range(3000):
        parameters, results = f"{folder}/p{number}", f"{folder}/r{number}"
        with open(parameters, "wb", buffering=0) as file:
            file.write(b"1 variables\n0.5 x\n")
        os.waitpid(os.posix_spawn("./driver", ["./driver", parameters, results], environment), 0)
        with open(results, "rb", buffering=0) as file:
            value = float(file.read())
        os.unlink(parameters)
        os.unlink(results)
        if storing:
            store.execute("INSERT INTO results VALUES (?)", (value,))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch, "store" in sys.argv)

"""Runs one simulation. mlouu imports this file and calls `evaluate`."""

import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent


def evaluate(parameters: dict) -> dict:
    # The variables arrive by kind: continuous, integer, string and real from a set.
    values: dict = {}
    for kind in ("cv", "div", "dsv", "drv"):
        values.update(zip(parameters[f"{kind}_labels"], parameters[kind], strict=True))

    with tempfile.TemporaryDirectory() as folder:
        # 1. Write the simulator's input: replace each {name} in the template by its value.
        template = (HERE / "input.template").read_text()
        Path(folder, "input.txt").write_text(template.format_map(values))

        # 2. Run the simulator. Put yours here. An exception counts as a failed simulation.
        command = ["awk", "-f", str(HERE / "simulator.awk"), "input.txt"]
        output = subprocess.check_output(command, cwd=folder, text=True)

    # 3. Pick the responses out of its output, in the order of the deck's descriptors.
    found = dict(line.split(" = ") for line in output.splitlines() if " = " in line)
    return {"fns": [float(found[name].split()[0]) for name in ("peak force", "peak travel")]}

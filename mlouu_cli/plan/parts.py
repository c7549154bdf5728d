"""The variables, responses and interface blocks, each read once whoever points to it."""

from __future__ import annotations

from pathlib import Path

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.plan.blocks import Blocks
from mlouu_cli.plan.interfaces import check_simulator, read_interface
from mlouu_cli.plan.responses import Responses, read_responses
from mlouu_cli.plan.variables import Declared, read_variables
from mlouu_cli.simulate.spec import InterfaceSpec


class Parts:
    """Reads every block at once, so that their faults are found even if no pointer reaches them."""

    def __init__(self, blocks: Blocks, folder: Path) -> None:
        self.blocks = blocks
        self.folder = folder
        self._variables = {b: attempt(read_variables, b) for b in blocks.all("variables")}
        self._responses = {b: attempt(read_responses, b) for b in blocks.all("responses")}
        self._interfaces = {b: attempt(read_interface, b) for b in blocks.all("interface")}
        self._used: set[Node] = set()

    def variables(self, model: Node) -> Declared:
        return need(self._variables[self.blocks.find("variables", model["variables_pointer"])])

    def responses(self, model: Node) -> Responses:
        return need(self._responses[self.blocks.find("responses", model["responses_pointer"])])

    def interface(self, model: Node, responses: Responses) -> InterfaceSpec:
        block = self.blocks.find("interface", model["single"]["interface_pointer"])
        self._used.add(block)
        attempt(block["failure_capture"]["recover"].each, len(responses.names), "response")
        return need(self._interfaces[block])

    def check_simulators(self) -> None:
        """Of the interfaces in use; of all, if a fault has hidden which those are."""
        for block, spec in self._interfaces.items():
            if spec is not None and (block in self._used or not self._used):
                check_simulator(block, spec, self.folder)

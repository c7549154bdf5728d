"""Showing what a driver is sent."""

from __future__ import annotations

from mlouu_cli.simulate.formats.parameters import components_of, format_parameters
from mlouu_cli.simulate.job import Case
from mlouu_cli.simulate.python.callback import request
from mlouu_cli.simulate.spec import InterfaceSpec


def parameters_text(interface: InterfaceSpec, case: Case) -> str:
    """The parameters file of a job of this one case, or the dict that a Python driver gets."""
    batch = case.eval_id if interface.batch else None
    if interface.kind == "vectorized":
        given = {name: [x] for name, x in zip(case.signature.variables, case.values, strict=True)}
    elif interface.kind == "python":
        given = request(interface, case, batch)
    else:
        style, components = interface.parameters_format, components_of(interface)
        return format_parameters(style, [case], components, batch).decode()
    return "".join(f"{name!r}: {value!r}\n" for name, value in given.items())

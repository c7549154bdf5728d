"""The text of a failed simulation. Its first line stands alone, in warnings."""

from __future__ import annotations

from collections.abc import Sequence

from mlouu_cli.simulate.spec import Signature, Value

_SHOWN_INPUTS = 12
_SHOWN_LINES = 20
_SHOWN_COLUMNS = 400


def failure_text(headline: str, facts: Sequence[tuple[str, str]]) -> str:
    """A fact of several lines is set below its name."""
    lines = [headline]
    for name, fact in facts:
        if "\n" in fact:
            lines += [f"  {name}:", *(f"    {line}" for line in _last_lines(fact))]
        elif fact:
            lines.append(f"  {name}: {fact}")
    # A simulator's control codes must not reach the terminal as commands.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def inputs_text(signature: Signature, values: Sequence[Value]) -> str:
    pairs = [f"{name} = {value}" for name, value in zip(signature.variables, values, strict=True)]
    return ", ".join(pairs[:_SHOWN_INPUTS] + ["..."] * (len(pairs) > _SHOWN_INPUTS))


def _last_lines(text: str) -> list[str]:
    lines = text.strip("\n").split("\n")[-_SHOWN_LINES:]
    half = _SHOWN_COLUMNS // 2
    return [x if len(x) <= _SHOWN_COLUMNS else f"{x[:half]} ... {x[-half:]}" for x in lines]

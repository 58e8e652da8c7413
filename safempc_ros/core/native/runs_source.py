"""C for a plant's equations on `Lanes`, with another point in each lane."""

import math
from typing import Any

_FORMS = {
    "const": "every({0})",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "2.0 * {0}",
    "inv": "1.0 / {0}",
    "sin": "lanes_sin({0})",
    "cos": "lanes_cos({0})",
    "fabs": "lanes_fabs({0})",
}
# All others are done lane by lane, mostly by the C function of their name.
_BY_LANE = {"sign": "{0} < 0 ? -1.0 : {0} > 0 ? 1.0 : {0}", "constpow": "pow({0}, {1})"}


def _constant(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    return repr(value).replace("inf", "INFINITY")


def _statement(name: str, operation: str, given: list[str]) -> str:
    if operation in _FORMS:
        return f"const Lanes {name} = {_FORMS[operation].format(*given)};"
    own = [f"{each}[lane]" for each in given]
    call = _BY_LANE.get(operation, f"{operation}({', '.join(own)})").format(*own)
    return f"Lanes {name} = {{0}}; FOR(lane, LANES) {name}[lane] = {call};"


def source_in_lanes(arguments: int, steps: list[list[Any]], results: list[int]) -> str:
    """`equations(at, out)`, from the fields of an `Expression`. What it repeats is done once."""
    names, lines = [f"at[{k}]" for k in range(arguments)], []
    known: dict[tuple[str, ...], str] = {}
    for operation, *operands in steps:
        given = (
            [_constant(float(operands[0]))]
            if operation == "const"
            else [names[k] for k in operands]
        )
        if (key := (operation, *given)) not in known:
            known[key] = f"v{len(names)}"
            lines.append(_statement(known[key], operation, given))
        names.append(known[key])
    lines += [f"out[{row}] = {names[k]};" for row, k in enumerate(results)]
    head = "static void equations(const Lanes *restrict at, Lanes *restrict out) {"
    return "\n".join([head, *lines, "}"])

"""C for a plant's equations on `Lanes`, with another point in each lane."""

import math
from typing import Any

_FORMS = {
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
    return (
        repr(value)
        if math.isfinite(value)
        else f"{math.copysign(1, value)} * {'NAN' if math.isnan(value) else 'INFINITY'}"
    )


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
        name = known.setdefault((operation, *given), f"v{len(names)}")
        if name != f"v{len(names)}":
            pass
        elif operation == "const":
            lines.append(f"const Lanes {name} = every({given[0]});")
        elif operation in _FORMS:
            lines.append(f"const Lanes {name} = {_FORMS[operation].format(*given)};")
        else:
            own = [f"{each}[lane]" for each in given]
            call = (
                _BY_LANE[operation].format(*own)
                if operation in _BY_LANE
                else f"{operation}({', '.join(own)})"
            )
            lines.append(f"Lanes {name} = {{0}}; FOR(lane, LANES) {name}[lane] = {call};")
        names.append(name)
    lines += [f"out[{row}] = {names[k]};" for row, k in enumerate(results)]
    head = "static void equations(const Lanes *restrict at, Lanes *restrict out) {"
    return "\n".join([head, *lines, "}"])

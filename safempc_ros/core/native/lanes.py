"""C for long equations and their Jacobian, which is short enough to compile in seconds.

CasADi writes one reverse sweep per row of the Jacobian. The sweeps differ only in their seeds, so
here one sweep works on vectors, with a lane for each row.
"""

import math

import casadi as ca

_INFIX = {ca.OP_ADD: "+", ca.OP_SUB: "-", ca.OP_MUL: "*", ca.OP_DIV: "/"}
_LINEAR = {ca.OP_NEG: "-{0}", ca.OP_TWICE: "2.0 * {0}"} | {
    code: f"{{0}} {sign} {{1}}" for code, sign in _INFIX.items()
}
_CALLS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh fabs"
_FORMS = (
    _LINEAR
    | {getattr(ca, f"OP_{name.upper()}"): f"{name}({{0}})" for name in _CALLS.split()}
    | {ca.OP_SQ: "{0} * {0}", ca.OP_INV: "1.0 / {0}"}
)
_SIGNATURE = "(const double **in, double **out, void *integers, double *work, int memory)"


def _statements(function: ca.Function, rows: list[int]) -> list[str] | None:
    """The second argument holds the seeds, and the second result what they give."""
    lines, width = [], function.nnz_in(0)
    held: dict[int, str] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            value, column = held[sources[0]], targets[1]
            if not targets[0]:
                lines.append(f"out[0][{column}] = {value};")
            elif value[0] == "v":
                lines.append(f"columns[{column}] = {value};")
            continue
        if code == ca.OP_CONST and math.isfinite(constant := function.instruction_constant(k)):
            held[targets[0]] = f"({constant!r})"
            continue
        if code == ca.OP_INPUT:
            wide = bool(sources[0])
            text = f"{{{'0, ' * sources[1]}1}}" if wide else f"in[0][{sources[1]}]"
        else:
            operands = [held[source] for source in sources]
            wide = any(operand[0] == "v" for operand in operands)
            if code not in (_LINEAR if wide else _FORMS):
                return None
            text = _FORMS[code].format(*operands)
        held[targets[0]] = f"{'v' if wide else 's'}{k}"
        lines.append(f"const {'lanes' if wide else 'double'} {held[targets[0]]} = {text};")
    for lane, row in enumerate(rows):
        lines.append(
            f"for (int i = 0; i < {width}; i++) out[1][{row * width} + i] = columns[i][{lane}];"
        )
    return lines


def lane_source(equations: ca.Function) -> str | None:
    """`equations` and `derivatives` as CasADi declares them, or None for an unusual operation."""
    at = ca.SX.sym("at", equations.nnz_in(0))
    value, width = equations(at), at.numel()
    # A row that only repeats an argument, as the rate of a position does, needs no lane.
    copies = {
        row: column
        for row in range(value.numel())
        for column in range(width)
        if ca.is_equal(value[row], at[column])
    }
    rows = [row for row in range(value.numel()) if row not in copies]
    seeds = ca.SX.sym("seeds", len(rows))
    swept = ca.densify(ca.jtimes(value[rows], at, seeds, True))
    plain = _statements(equations, [])
    both = _statements(ca.Function("both", [at, seeds], [value, swept], {"cse": True}), rows)
    if plain is None or both is None:
        return None
    lanes = 2 ** math.ceil(math.log2(max(len(rows), 2)))
    return "\n".join(
        [
            "#include <math.h>",
            f"typedef double lanes __attribute__((vector_size({8 * lanes})));",
            f"__attribute__((noinline)) static void equations{_SIGNATURE} {{",
            *plain,
            "}",
            f"__attribute__((noinline)) static void derivatives{_SIGNATURE} {{",
            f"lanes columns[{width}] = {{0}};",
            *both,
            *(
                f"for (int i = 0; i < {width}; i++) out[1][{row * width} + i] = i == {column};"
                for row, column in copies.items()
            ),
            "}",
        ]
    )

"""Tables for the console and for documents."""

from typing import Any

Table = list[dict[str, Any]]


def markdown(table: Table) -> str:
    """One table."""
    rows = [list(table[0]), ["---"] * len(table[0]), *(row.values() for row in table)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)

"""Reads YAML as people save it, within fixed limits."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..files import GUESSED_ENCODING, encoding_of

MAX_BYTES = 256_000
MAX_VALUES = 50_000
MAX_DEPTH = 16


class _Builder:
    """Turns nodes into dicts, lists and text. The schema, not YAML, decides what text means."""

    def __init__(self) -> None:
        self._values = 0

    def build(self, node: yaml.Node, path: str = "", depth: int = 0) -> Any:
        self._values += 1
        if self._values > MAX_VALUES:
            raise InputError(f"{path}: more than {MAX_VALUES} values once aliases are expanded")
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nested more than {MAX_DEPTH} deep, or an alias to itself")
        if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
            raise InputError(f"{path}: the tag {node.tag} is not supported")
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [
                self.build(item, f"{path}[{k}]", depth + 1) for k, item in enumerate(node.value)
            ]
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{path}: the key on line {line} is not a name")
            where = f"{path}.{key.value}".lstrip(".")
            if key.value in own:
                raise InputError(f"{where}: duplicate key on line {line}")
            built = self.build(value, where, depth + 1)
            if not key.tag.endswith(":merge"):
                own[key.value] = built
                continue
            for part in built if isinstance(built, list) else [built]:
                if not isinstance(part, dict):
                    raise InputError(f"{where}: only mappings can be merged")
                merged = part | merged
        return merged | own


def parse_yaml(text: str) -> Any:
    """The document, with every scalar as text or None."""
    try:
        depth = 0
        # Checked on the event stream first, since composing recurses.
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            if depth > MAX_DEPTH:
                raise InputError(f"nested more than {MAX_DEPTH} deep")
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('"<unicode string>", ', "").split())
        hint = "; indent with spaces, not tabs" if r"'\t'" in cause else ""
        raise InputError(f"not valid YAML: {cause}{hint}") from None
    return None if root is None else _Builder().build(root)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif value:
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(item)


def _doubt_guess(document: Any, path: Path) -> None:
    """Comments may be in any code page. A name cannot: nothing says which one it is."""
    for text in _texts(document):
        if "\ufffd" in text:
            raise InputError(f"{text!r} is in an unknown encoding; save the file as UTF-8")
        if not text.isascii():
            logging.getLogger(__name__).warning(
                "%s is not UTF-8, so %r was read as Western European. If that is garbled, save "
                "the file as UTF-8",
                path,
                text,
            )


def read_yaml(path: Path) -> Any:
    """`parse_yaml` of a file in any common encoding."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"larger than the limit of {MAX_BYTES} bytes")
        encoding = encoding_of(data)
        text = data.decode(encoding, "replace" if encoding == GUESSED_ENCODING else "strict")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot be read: {error}") from None
    try:
        document = parse_yaml(text.replace("\xa0", " "))  # As pasted from a web page.
    except InputError as error:
        if encoding != GUESSED_ENCODING:
            raise
        raise InputError(f"{error}. The file is not UTF-8, which may be the cause") from None
    if encoding == GUESSED_ENCODING:
        _doubt_guess(document, path)
    return document

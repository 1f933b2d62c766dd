"""Undoing what word processors and web pages do to a spec, and shielding expressions from YAML."""

import re

_SYMBOLS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("∼˜～", "~")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | {"×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "\u200b": ""}
)
_STRAIGHT = r""""(?:[^"\\\n]|\\.)*"|(?<!\w)'[^'\n]*'"""
_CURLY = r"[“„](?:[^“”„\n]|“[^“”\n]*”(?=[\])]))*[”“]|‘[^‘\n]*?’(?!\w)"
_QUOTED = re.compile(f"({_STRAIGHT}|{_CURLY})")
_CALL_OR_INDEX = re.compile(r"[\w)\]][(\[]")
_SHIELDS = {":": "\ue000", "#": "\ue001"}
_UNSHIELD = str.maketrans({shield: character for character, shield in _SHIELDS.items()})


def _straighten(quoted: str) -> str:
    if quoted[0] in "\"'":
        return quoted
    mark = "'" if quoted[0] == "‘" or '"' in quoted else '"'
    return mark + quoted[1:-1] + mark


def plain_expression(text: str) -> str:
    """An expression with ASCII quotes and operators. What is inside quotes is a name in the data, and stays."""
    if text.isascii():
        return text
    pieces = _QUOTED.split(text)
    return "".join(_straighten(piece) if index % 2 else piece.translate(_SYMBOLS) for index, piece in enumerate(pieces))


def plain_yaml(text: str, tab_width: int) -> str:
    """YAML with the spaces, dashes and quotes that its grammar knows, on the same lines."""
    if not text.isascii():
        text = re.sub("[\u00a0\u202f\u2009\u2028\u2029\x85]", " ", text).replace("\u200b", "")
        text = re.sub(r"(?m)^([ \t]*)[−–—•](?=[ \t])", r"\1-", text)
        text = _QUOTED.sub(lambda match: _straighten(match[0]), text)
    if "\t" in text:
        text = re.sub(r"(?m)^[ \t]+", lambda match: match[0].expandtabs(tab_width), text)
        text = re.sub(r"(?m)(^ *-|:)\t|\t$", lambda match: (match[1] or "") + " ", text)
    return text


def shield(text: str) -> str:
    """Hide from YAML the colon of `x[1: 3]` and the hash of `data["item #1"]`. `unshield` restores them."""
    if not _CALL_OR_INDEX.search(text):
        return text
    return "\n".join(_shield_line(line) if _CALL_OR_INDEX.search(line) else line for line in text.split("\n"))


def _shield_line(line: str) -> str:
    characters = list(line)
    pending: list[int] = []
    depth, quote = 0, ""
    for index, character in enumerate(line):
        if depth == 0:
            depth = int(index > 0 and _CALL_OR_INDEX.match(line, index - 1) is not None)
        elif character == ":" or (quote and character == "#"):
            pending.append(index)
        elif quote:
            quote = "" if character == quote else quote
        elif character in "\"'":
            quote = character
        else:
            depth += (character in "([") - (character in ")]")
            while depth == 0 and pending:
                position = pending.pop()
                characters[position] = _SHIELDS[line[position]]
    return "".join(characters)


def unshield(text: str) -> str:
    """The text as it was before `shield`."""
    return text if text.isascii() else text.translate(_UNSHIELD)

"""Names as `diagnose` prints them, such as `sigma.y` and `a[ST LOUIS]`, turned into the language's own."""

import re
from collections.abc import Collection, Iterable

from mhcli.draws import Draws
from mhcli.language.parser import identifier

_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_NAME = r"(?<![\w.])\.?[^\W\d][\w.]*"
_REFERENCE = re.compile(rf"\bdata\[\s*(?P<key>{_TEXT})\s*\]|{_TEXT}|(?P<name>{_NAME})(?:\[(?P<index>[^\[\]]*)\])?")
_STAN_ELEMENT = re.compile(r"([^.]+)((?:\.[0-9]+)+)")
_GRAMMAR_WORDS = ("and", "or", "not", "if", "else", "for", "in", "None", "True", "False", "data")


class Spelling:
    """`others` are the names of the data and of the spec's variables."""

    def __init__(self, draws: Draws, definitions: Iterable[str], others: Collection[str]) -> None:
        self._draws = draws
        defined = [found[0] for text in definitions if (found := re.match(_NAME, text.strip()))]
        names = list(dict.fromkeys([*draws.variables, *defined]))
        self._known = {*names, *others}
        # From each identifier to the name that it stands for.
        self.meant = {name: name for name in names if _is_identifier(name)}
        for name in (each for each in names if not _is_identifier(each)):
            alias = re.sub(r"\W|^(?=\d)", "_", identifier(name))
            alias = alias if alias.isidentifier() else "variable"
            while alias in self.meant or alias in others or alias in _GRAMMAR_WORDS:
                alias += "_"
            self.meant[alias] = name
        self._alias = {name: alias for alias, name in self.meant.items()}
        self._labels = {label for axes in draws.labels.values() for axis in axes for label in axis or ()}

    def in_language(self, text: str) -> str:
        # A loop's variable, or a function's, is not a label of the same spelling.
        bound = set(re.findall(r"\bfor\s+(\w+)\s+in\b", text))
        if function := re.match(r"\s*\w+\s*\(([^()]*)\)\s*=[^=]", text):
            bound.update(re.findall(r"\w+", function[1]))

        def rewritten(found: re.Match[str]) -> str:
            name, index = found["name"], found["index"]
            if found["key"]:
                return self._alias[key] if (key := found["key"][1:-1]) in self._draws.variables else found[0]
            if name is None:
                return found[0]
            if name not in _GRAMMAR_WORDS and found[0] in self._alias:
                return self._alias[found[0]]
            if index is None:
                return self._name(name)
            return f"{self._name(name)}[{_REFERENCE.sub(rewritten, self._with_quoted_labels(name, index, bound))}]"

        return _REFERENCE.sub(rewritten, text)

    def _name(self, name: str) -> str:
        if name in self._alias and name not in _GRAMMAR_WORDS:
            return self._alias[name]
        if name.endswith(".T"):
            return self._name(name.removesuffix(".T")) + ".T"
        if (found := _STAN_ELEMENT.fullmatch(name)) and found[1] in self._draws.variables:
            return f"{self._alias[found[1]]}[{found[2][1:].replace('.', ',')}]"
        # A translation from BUGS has underscores for its dots.
        return plain if (plain := name.replace(".", "_")) in self._known else name

    def _with_quoted_labels(self, name: str, index: str, bound: Collection[str]) -> str:
        axes = self._draws.labels.get(name, [])

        def quoted(part: str, axis: int) -> str:
            label = part.strip()
            if name in self._draws.variables:
                is_label = axis < len(axes) and label in (axes[axis] or ())
            else:
                is_label = label in self._labels and label not in self._known
            is_number = re.fullmatch(r"-?(0|[1-9][0-9]*)", label)
            return repr(label) if is_label and not is_number and label not in bound else part

        if (whole := quoted(index, 0)) != index and (len(axes) == 1 or ", " in index):
            return whole
        return ",".join(quoted(part, axis) for axis, part in enumerate(index.split(",")))


def _is_identifier(name: str) -> bool:
    return name.isidentifier() and identifier(name) == name and name not in _GRAMMAR_WORDS

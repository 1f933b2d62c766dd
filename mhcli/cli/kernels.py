"""`mhcli kernels`."""

import shutil
import textwrap
from typing import Annotated, Any

import typer

from mhcli.cli.output import Format, FormatOption, emit, print_csv, print_json, wants_colour
from mhcli.layout import styled
from mhcli.text import printable


def kernels(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Explain this kernel's options.")] = None,
    format: FormatOption = Format.TABLE,
) -> None:
    """List the kernels that a spec's `proposal` can name, and their options."""
    from mhcli.cli.catalogue import kinds, options_schema

    found = {kind: _described(options_schema(kind)) for kind in (kinds() if name is None else [name])}
    if format == Format.JSON:
        print_json(found)
    elif format == Format.CSV:
        rows = [
            (kind, option, details["required"], details["default"], details["description"])
            for kind, kernel in found.items()
            for option, details in ({"": _ITSELF | {"description": kernel["description"]}} | kernel["options"]).items()
        ]
        print_csv(("kernel", "option", "required", "default", "description"), rows)
    elif name is None:
        _print_terms({kind: [each["description"], _listed(each["options"])] for kind, each in found.items()})
        emit("\n'mhcli kernels NAME' explains one kernel's options.\n")
    else:
        _print_terms({name: [found[name]["description"]]})
        emit("\n" if found[name]["options"] else "\nIt has no options.\n")
        _print_terms({option: [_explained(details)] for option, details in found[name]["options"].items()})


_ITSELF = {"required": None, "default": None}


def _described(schema: dict[str, Any]) -> dict[str, Any]:
    options = {
        name: {
            "description": field.get("description", ""),
            "required": name in schema.get("required", ()),
            "default": field.get("default"),
            "choices": [choice for part in field.get("anyOf", [field]) for choice in part.get("enum", ())] or None,
        }
        for name, field in schema["properties"].items()
    }
    return {"description": schema["description"], "options": options}


def _listed(options: dict[str, Any]) -> str:
    return f"Options: {', '.join(options)}" if options else ""


def _explained(option: dict[str, Any]) -> str:
    choices = f" One of: {', '.join(map(str, option['choices']))}." if option["choices"] else ""
    default = "" if option["default"] is None else f" Default: {option['default']}."
    return f"{option['description']}{choices}{default}{' Required.' * option['required']}"


def _print_terms(terms: dict[str, list[str]]) -> None:
    """Each term with its paragraphs beside it."""
    indent = max(map(len, terms), default=0) + 2
    width = max(min(shutil.get_terminal_size().columns, 120) - indent, 30)
    for term, paragraphs in terms.items():
        lines = [line for text in paragraphs for line in textwrap.wrap(printable(text), width)]
        emit(styled(printable(term).ljust(indent), "bold", wants_colour()) + f"\n{' ' * indent}".join(lines) + "\n")

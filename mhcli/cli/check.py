"""`mhcli check`."""

from typing import Any

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, wants_colour

_COLUMNS = {
    "variables": ("name", "role", "shape", "support", "stored"),
    "observed": ("name", "count", "distribution"),
    "blocks": ("update", "kind", "details"),
}
_HEADINGS = {"variables": "variable", "observed": "observed", "blocks": "block"}


def check(
    spec: options.SpecArgument,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Validate a spec without sampling, and show its variables, what is observed, and each block's kernel."""
    from mhcli.auto import build_sampler
    from mhcli.draws import output_format
    from mhcli.model.python_functions import close_workers
    from mhcli.running.job import check_storable
    from mhcli.running.outline import outline
    from mhcli.spec import load_spec

    loaded = load_spec(spec, overrides or (), None, data or ())
    kind = output_format(loaded.spec.output)
    try:
        sampler = build_sampler(loaded, allow_code)
        # Before the search for a start, since a slip may be why that fails.
        for text in loaded.notes + sampler.model.notes:
            note(f"note: {text}")
        for text in sampler.model.warnings:
            note(f"WARNING: {text}")
        check_storable(sampler, kind)
        found = outline(sampler)
    finally:
        close_workers()
    if format == Format.JSON:
        print_json(found)
    elif format == Format.CSV:
        _print_as_csv(found)
    else:
        _print_as_tables(found)


def _cell(row: dict[str, Any], key: str) -> Any:
    if key == "shape" and key in row:
        return " x ".join(map(str, row[key])) or "scalar"
    return row.get(key)


def _print_as_csv(found: dict[str, Any]) -> None:
    keys = list(dict.fromkeys(key for columns in _COLUMNS.values() for key in columns))
    rows = ([section, *(_cell(row, key) for key in keys)] for section in _COLUMNS for row in found[section])
    print_csv(["section", *keys], rows)


def _print_as_tables(found: dict[str, Any]) -> None:
    from mhcli.layout import table_text
    from mhcli.text import counted, shortened

    for section, keys in _COLUMNS.items():
        cells = [[_cell(row, key) for key in keys] for row in found[section]]
        if rows := [[shortened(first, 60), *rest] for first, *rest in cells]:
            header = [_HEADINGS[section], *("kernel" if key == "kind" else key for key in keys[1:])]
            emit(table_text(header, rows, colour=wants_colour()) + "\n")
    if any(block["auto"] for block in found["blocks"]):
        emit("The blocks marked auto are what it tries first. A run prints the plan that it settles on.\n")
    observations = sum(row["count"] for row in found["observed"])
    emit(f"The spec is valid: {counted(found['parameters'], 'parameter')}, {counted(observations, 'observation')}.\n")

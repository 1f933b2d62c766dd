"""`mhcli schema`."""

from mhcli.cli.output import print_json


def schema() -> None:
    """Print the JSON Schema of a spec, with every kernel's options, for YAML editors."""
    from mhcli.cli.catalogue import spec_schema

    print_json(spec_schema())

"""YAML and data files to validated values, with source lines."""

from mhcli.spec.data import Data
from mhcli.spec.loaded import LoadedSpec, restore_spec
from mhcli.spec.loading import load_spec
from mhcli.spec.read_section import Read
from mhcli.spec.reading import load_data
from mhcli.spec.schema import BlockSpec, Spec, Until
from mhcli.spec.statements import Statement

__all__ = [
    "BlockSpec",
    "Data",
    "LoadedSpec",
    "Read",
    "Spec",
    "Statement",
    "Until",
    "load_data",
    "load_spec",
    "restore_spec",
]

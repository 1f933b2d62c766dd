"""The `Draws` value, its readers and its writers."""

from mhcli.draws.atomic import atomic_write
from mhcli.draws.elements import Element, list_elements, load_elements, select
from mhcli.draws.indices import element_names
from mhcli.draws.read import read_draws
from mhcli.draws.value import Draws, Labels
from mhcli.draws.write import output_format, write_draws

__all__ = [
    "Draws",
    "Element",
    "Labels",
    "atomic_write",
    "element_names",
    "list_elements",
    "load_elements",
    "output_format",
    "read_draws",
    "select",
    "write_draws",
]

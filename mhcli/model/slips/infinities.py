"""An infinite value in the data, as the likely cause of a density that is not finite."""

import numpy as np

from mhcli.model.declarations import Declarations
from mhcli.model.slips.target import Target
from mhcli.model.variables import Factor


def infinite_data(names: Declarations, factor: Factor, event: int) -> str | None:
    """Infinite data is no slip in itself, as a bound may be infinite."""
    target, data = Target(names), names.columns.source
    statements = [each for each in names.statements if (each.place, each.text) == (factor.place, factor.text)]
    sources = target.behind(
        {source for each in statements for tree in target.nodes[each] if (source := target.source(tree))}
    )
    for key in (each for each in names.columns.used if each in sources and data.values[each].dtype.kind == "f"):
        array = data.values[key]
        if len(positions := np.flatnonzero(np.isinf(array))):
            # Where the events are the rows, only this row can be the cause.
            if array.size == factor.log_density.size and event not in positions:
                continue
            place = data.place_of_element(key, event if event in positions else int(positions[0]))
            return f"'{key}' is infinite at {place}. Correct it, or list inf under read.missing."
    return None

"""Warnings against slips that leave a valid model, but not the one that was meant. docs/language.md lists them.

Such a model prints plausible numbers, so it must not be silent. A sound one must be, so each check looks for a second
sign, and leaves a way to say that the thing is meant.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mhcli.model.declarations import Declarations
from mhcli.model.slips import broadcasts, clashes, habits, labels, matrices, missing_codes, repeats, responses
from mhcli.model.slips.target import Target

_CHECKS = (responses, clashes, labels, broadcasts, repeats, matrices, habits, missing_codes)
_MOST_OF_A_CHECK = 10


def slip_warnings(names: Declarations) -> Iterator[str]:
    target = Target(names)
    for check in _CHECKS:
        found = []
        # A formula that is too deep to follow is no reason to refuse the model.
        with np.errstate(all="ignore"), suppress(RecursionError):
            found = list(dict.fromkeys(check.warnings(target)))
        if len(found) > _MOST_OF_A_CHECK:
            found[_MOST_OF_A_CHECK - 1] += (
                f" Warnings of this sort that are not shown: {len(found) - _MOST_OF_A_CHECK:,}."
            )
        yield from found[:_MOST_OF_A_CHECK]

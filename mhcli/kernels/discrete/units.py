"""Groups of a block's elements as the units of a kernel."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mhcli.blocks.block import Block


def require_discrete(block: Block, kind: str) -> None:
    if block.carry is not None:
        raise block.refuse(f"{kind} cannot be the step of another kernel")
    if not (discrete := block.model.is_discrete(block.table)).all():
        name = block.model.element_at(int(block.table[~discrete][0]))
        raise block.refuse(f"{kind} cannot move {name}, which is continuous", hint="Give it a block of its own.")


def require_whole(block: Block, kind: str) -> None:
    require_discrete(block, kind)
    if block.units > 1:
        raise block.refuse(f"{kind} finds its own groups of elements", hint="Leave out 'each' and 'for'.")


def by_size(block: Block, groups: Sequence[Sequence[int]]) -> Iterator[tuple[list[int], Block]]:
    """Groups of about one size share their code. A short one is filled up with repeats of its first element."""
    alike: dict[int, list[int]] = defaultdict(list)
    for k, group in enumerate(groups):
        alike[len(group).bit_length() // 4].append(k)
    for chosen in alike.values():
        size = max(len(groups[k]) for k in chosen)
        padded = np.array([[*groups[k], *[groups[k][0]] * (size - len(groups[k]))] for k in chosen])
        yield chosen, block.regrouped(block.positions[0][padded])

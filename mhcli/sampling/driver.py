"""The compiled loop: iterations, the scan, swaps between temperatures, and recording.

Each block is a module of its own, called through a table. So a scheme can change without compiling it again.
"""

from enum import IntEnum

from mhcli.blocks.context import Context, Setting, Site
from mhcli.graph.dependencies import Sweep, full_sweep
from mhcli.graph.graph import FAULT_SLOT, OPS_SLOT
from mhcli.graph.schedule import schedule
from mhcli.jit import foreign, maths, random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, minimum, where
from mhcli.model.model import Model
from mhcli.sampling.entry import Entry

# Each chain's draws of each variable are a stream of their own: too many for the processor to see them coming.
_AHEAD = 16


class Word(IntEnum):
    """What the driver is handed."""

    CHAINS = 0
    ITERATIONS = 1
    # The iterations up to and including the first that is recorded, and between that and the next.
    FIRST = 2
    THIN = 3
    # How many times an iteration goes through the scheme.
    SWEEPS = 4
    IN_ORDER = 5
    SLOTS = 6
    SETTINGS = 7
    BLOCK_COUNT = 8
    # For each block: its address, its repeats, and its cumulative weight out of 2**53.
    BLOCKS = 9
    COLUMN_COUNT = 10
    # For each recorded number: its slot, where it goes, and the bytes from one chain and one record to the next.
    COLUMNS = 11
    # The addresses of the modules that find logp and the stored definitions; the second is 0 where there are none.
    OBSERVE = 12
    DERIVE = 13
    # Room for a wide integer for each block.
    TURNS = 14


def write_entry(code: Code, entry: Entry, in_order: bool) -> None:
    calibrating = [adapter for adapter in entry.adapters if adapter.calibrates]
    mode = code.shared[Setting.CALIBRATING]
    if calibrating:
        with code.when(mode > 0):
            for adapter in calibrating:
                for unit in code.loop(adapter.block.units):
                    adapter.calibrate(Site(adapter.block.context, code, unit))
    is_due = entry.kernels[0].block.context.is_due
    with code.when(mode.eq(0) if is_due is None else mode.eq(0) & code.state[is_due].ne(0)):
        entry.write_visit(code, in_order)


def write_observation(code: Code, context: Context, seen: Model) -> None:
    """The log density of the whole model, of which the blocks see, and keep up to date, only `seen`."""
    model = context.model
    terms = [term for term in model.terms if term.role in ("prior", "likelihood")]
    stale = [stage for stage in model.graph.stages if stage in model.live and stage not in seen.live]
    steps = [*schedule(model.graph, stale, known=seen.live), *terms]
    totals = Site(context, code, 0).run(full_sweep(model.graph, steps)).forward()
    code.state[context.logp] = totals["prior"] + totals["likelihood"] + model.constant
    code.state[context.likelihood] = totals["likelihood"]


def write_derivation(code: Code, context: Context, sweep: Sweep) -> None:
    Site(context, code, 0).run(sweep).forward()


class Driver:
    """`state` is laid out as [group][temperature][slot][lane]. `exchanged` is the number of the model's own slots."""

    def __init__(self, code: Code, context: Context, replicas: int, exchanged: int, swaps: list[int]) -> None:
        self.code, self.context, self.replicas, self.exchanged, self.swaps = code, context, replicas, exchanged, swaps
        self.words = {word: foreign.word(code, word) for word in Word}
        self.blocks = foreign.pointed_to(self.words[Word.BLOCKS], "int")

    def write(self) -> None:
        code, words, state, streams = self.code, self.words, self.code.state, self.code.streams
        for group in code.loop((words[Word.CHAINS] + code.lanes - 1) // code.lanes):
            code.state = state.part(group * self.replicas * words[Word.SLOTS])
            code.streams = streams.part(group * 4)
            self._advance(group * code.lanes)

    def _advance(self, first_chain: Value) -> None:
        code, words = self.code, self.words
        due, record, left = (code.variable(n, wide=False) for n in (words[Word.FIRST], 0, words[Word.ITERATIONS]))
        with code.while_(lambda: (left.value > 0) & ~code.state[FAULT_SLOT].ne(0).any()):
            for _ in code.loop(words[Word.SWEEPS]):
                self._iterate()
            left.value -= 1
            due.value -= 1
            with code.when(due.value.eq(0)):
                self._record(first_chain, record.value)
                due.value = words[Word.THIN]
                record.value += 1

    def _bank(self, replica: Operand) -> Vector:
        return self.code.state.part(self.words[Word.SLOTS] * replica)

    def _call(self, address: Value, replica: Operand) -> None:
        shared = self.code.shared.part(self.words[Word.SETTINGS] * replica)
        foreign.call_main(self.code, address, state=self._bank(replica), streams=self.code.streams, shared=shared)

    def _iterate(self) -> None:
        code, count, scan = self.code, self.words[Word.BLOCK_COUNT], self.context.model.loaded.spec.scan
        for replica in code.loop(self.replicas):
            self._bank(replica)[self.context.iteration] += 1
        in_order = self.words[Word.IN_ORDER].ne(0) | (scan == "systematic")
        with code.when(in_order):
            for replica in code.loop(self.replicas):
                for block in code.loop(count):
                    self._visit(block, replica, code.active)
        if scan != "systematic":
            with code.when(~in_order):
                (self._visit_one if scan == "random" else self._visit_shuffled)(count)
        if self.replicas > 1:
            with code.when(code.shared[Setting.CALIBRATING].eq(0)):
                self._swap()

    def _visit(self, block: Value, replica: Operand, is_due: Value) -> None:
        if self.context.is_due is not None:
            self._bank(replica)[self.context.is_due] = is_due
        for _ in self.code.loop(self.blocks[3 * block + 1]):
            self._call(self.blocks[3 * block], replica)

    def _visit_where(self, block: Value, is_due: Value) -> None:
        """The other chains wait, and draw no random number."""
        with self.code.when(is_due.any()):
            for replica in self.code.loop(self.replicas):
                self._visit(block, replica, is_due)

    def _visit_one(self, count: Value) -> None:
        code = self.code
        at, is_waiting = (random.uniform(code) * 2.0**53).to("int"), code.variable(True)
        for block in code.loop(count):
            is_due = is_waiting.value & (at < self.blocks[3 * block + 2])
            is_waiting.value &= ~is_due
            self._visit_where(block, is_due)

    def _visit_shuffled(self, count: Value) -> None:
        """Go round the blocks until each chain has met them all in its own order."""
        code = self.code
        turns = random.fill_permutation(foreign.pointed_to(self.words[Word.TURNS], "int", wide=True), count)
        turn = code.variable(0)
        with code.while_(lambda: (turn.value < count).any()):
            for block in code.loop(count):
                is_due = turns[block].eq(turn.value)
                turn.value += is_due
                self._visit_where(block, is_due)

    def _swap(self) -> None:
        """Even and odd pairs take turns, which carries a state along the ladder faster than chance would."""
        code, context, (tried, accepted) = self.code, self.context, self.swaps
        parity = code.state[context.iteration].lane(0).to("int") & 1
        for pair in code.loop((self.replicas - parity) // 2):
            levels = [2 * pair + parity, 2 * pair + parity + 1]
            for level in levels:
                self._call(self.words[Word.OBSERVE], level)
            cold, hot = map(self._bank, levels)
            betas = [code.shared[self.words[Word.SETTINGS] * level + Setting.INVERSE_TEMPERATURE] for level in levels]
            log_ratio = (betas[0] - betas[1]) * (hot[context.likelihood] - cold[context.likelihood])
            accept_prob = where(log_ratio.is_nan(), 0.0, maths.exp(minimum(log_ratio, 0.0)))
            cold[tried] += 1
            cold[accepted] += accept_prob
            with code.masked(random.uniform(code) < accept_prob):
                for slot in code.loop(OPS_SLOT + 1, self.exchanged):
                    cold[slot], hot[slot] = hot[slot], cold[slot]
            for bank in (cold, hot):
                context.cache.invalidate(bank)

    def _record(self, first_chain: Value, record: Value) -> None:
        code, words = self.code, self.words
        with code.when(self.context.cache.owner(code.state) <= 0):
            self._call(words[Word.OBSERVE], 0)
        with code.when(words[Word.DERIVE].ne(0)):
            self._call(words[Word.DERIVE], 0)
        columns = foreign.pointed_to(words[Word.COLUMNS], "int")
        numbers = Vector(code, code.state.pointer, "real", False)
        for column in code.loop(words[Word.COLUMN_COUNT]):
            slot, address, per_chain, per_record = (columns[4 * column + i] for i in range(4))
            for lane in code.loop(minimum(code.lanes, words[Word.CHAINS] - first_chain)):
                target = foreign.pointed_to(address + (first_chain + lane) * per_chain + record * per_record, "real")
                target[0] = numbers[slot * code.lanes + lane]
                target.prefetch(_AHEAD)
        code.state[self.context.divergent] = 0.0

import numpy as np
import pytest

from mhcli.jit.module import Module, Storage, routine
from mhcli.jit.native import Native, aligned_zeros


def run(write, rows, lanes):
    storage = Storage()
    module = Module(storage)
    write(module.main)
    rows = np.array(rows, float)
    native, results = Native(module.text(), lanes), []
    for group in np.split(rows, rows.shape[1] // lanes, axis=1):
        state = aligned_zeros(group.shape)
        state[:] = group
        scratch = aligned_zeros((storage.scratch_size, lanes))
        native(state=state, scratch=scratch, ints=storage.ints.joined(), reals=storage.reals.joined())
        results.append(state)
    return np.hstack(results)


@pytest.mark.parametrize("lanes", [1, 2, 8, 16])
def test_each_lane_loops_as_long_as_it_needs(lanes):
    def collatz_steps(code):
        n, steps = code.variable(code.state[0].to("int")), code.variable(0.0)
        with code.while_(lambda: n.value > 1):
            odd = (n.value & 1).eq(1)
            with code.when(odd):
                n.value = 3 * n.value + 1
            with code.when(~odd):
                n.value = n.value >> 1
            steps.value += 1
        code.state[0] = steps.value

    expected = [0, 1, 7, 2, 5, 8, 16, 3, 19, 6, 14, 9, 9, 17, 17, 4]
    assert run(collatz_steps, [np.arange(1, 17)], lanes)[0].tolist() == expected


@pytest.mark.parametrize("lanes", [1, 4])
def test_a_wide_index_reads_and_writes_its_own_lane(lanes):
    def write(code):
        table = code.module.storage.ints.add(np.array([1, 2]))
        row = code.ints[code.state[0].to("int") + table]
        code.state[row] = -code.state[row]

    result = run(write, [[0, 1, 1, 0], [1, 2, 3, 4], [5, 6, 7, 8]], lanes)
    assert result[1:].tolist() == [[-1, 2, 3, -4], [5, -6, -7, 8]]


def test_a_procedure_obeys_the_mask_of_its_caller():
    @routine(inline=False)
    def cube(x):
        return x * x * x

    def body(code):
        total = code.vector(20).fill(lambda i: cube(code.state[0]))
        code.state[0] = total.dot(total)
        return []

    def write(code):
        with code.when(code.state[0] > 1):
            code.call("body", body)

    assert run(write, [[1, 2, -3, 3]], 4).tolist() == [[1, 20 * 2**6, -3, 20 * 3**6]]

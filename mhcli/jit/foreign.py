"""How `main` reaches what its caller hands it in `words`: numbers, arrays and other functions."""

from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.module import BUFFERS
from mhcli.jit.values import Kind, Operand, Value


def word(code: Code, index: Operand) -> Value:
    return Vector(code, "%words", "int", False)[index]


def pointed_to(address: Value, kind: Kind, wide: bool = False) -> Vector:
    code = address.code
    return Vector(code, code.result(f"inttoptr {address} to ptr"), kind, wide)


def call_main(code: Code, address: Value, **buffers: Vector) -> None:
    """Call another module's `main`, with some of the buffers replaced."""
    arguments = [f"ptr {buffers[name].pointer if name in buffers else '%' + name}" for name in BUFFERS]
    code.line(f"call void {code.result(f'inttoptr {address} to ptr')}({', '.join(arguments)}, ptr %words)")


def call_back(code: Code, number: int, inputs: Vector, outputs: Vector) -> None:
    """Call the C function of (number, lanes, inputs, outputs, active) whose address is the first word of `scratch`."""
    address = code.result("load ptr, ptr %scratch")
    active = code.vector(1).disposable()
    active[0] = code.active
    arguments = f"i64 {number}, {code.lanes}, ptr {inputs.pointer}, ptr {outputs.pointer}, ptr {active.pointer}"
    code.line(f"call void {address}({arguments})")

"""Count what one step of a solver runs, in the text of a compiled program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_SCOPE = "graal_step"
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z\d-]*)\((.*?)\)(?:, (.*))?$")
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class _Instruction(NamedTuple):
    shape: str
    opcode: str
    inside: str  # the operands, or a constant's value
    rest: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([^\s,]+)", self.inside)

    def callee(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([^\s,]+)", self.rest)[0]

    @property
    def is_in_step(self) -> bool:
        return _SCOPE in self.rest


class Cost(NamedTuple):
    kernels: int = 0
    decisions: int = 0  # loops and branches that depend on the data
    read: int = 0  # bytes of the problem's data

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Program:
    def __init__(self, text: str, data_sizes: set[int]) -> None:
        """An array counts as data if its number of entries is among `data_sizes`."""
        self.computations: dict[str, dict[str, _Instruction]] = {}
        self.data_sizes = data_sizes
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
                current = self.computations[header[1]] = {}
            elif found := _INSTRUCTION.match(line):
                current[found[1]] = _Instruction(*found.groups("")[1:])

    def step(self) -> Cost:
        """Of the loop that holds the step. Of a branch the dearest side counts, and of a loop that
        depends on the data only the decision."""
        everything = (x for computation in self.computations.values() for x in computation.values())
        loops = [x for x in everything if x.opcode == "while" and not x.is_in_step]
        marks = lambda loop: sum(x.is_in_step for x in self._direct(loop.callee("body")))
        loop = max(loops, key=marks)
        assert marks(loop), "the program has no step"
        return self._turn(loop)

    def _direct(self, name: str) -> Iterator[_Instruction]:
        for x in self.computations[name].values():
            yield from self._direct(x.callee("to_apply")) if x.opcode == "call" else [x]

    def _turn(self, loop: _Instruction) -> Cost:
        return self._cost(loop.callee("body")).plus(self._cost(loop.callee("condition")))

    def _trips(self, loop: _Instruction) -> int | None:
        """The GPU's compiler notes a known count. For the TPU's, look for `counter < constant`."""
        if noted := re.search(r'known_trip_count":\{"n":"(\d+)"', loop.rest):
            return int(noted[1])
        condition = list(self.computations[loop.callee("condition")].values())
        if [x.opcode for x in condition if x.opcode not in _NO_WORK] == ["compare"]:
            limits = [x for x in condition if x.opcode == "constant" and x.shape.startswith("s32")]
            return int(limits[0].inside) if limits else None
        return None

    def _cost(self, name: str) -> Cost:
        total, computation = Cost(), self.computations[name]
        for x in computation.values():
            if x.opcode == "call":
                total = total.plus(self._cost(x.callee("to_apply")))
            elif x.opcode == "while":
                trips = self._trips(x)
                total = total.plus(self._turn(x), trips) if trips else total.plus(Cost(decisions=1))
            elif x.opcode == "conditional":
                sides = re.findall(r"%([^\s,}]+)", x.rest.split("metadata=")[0])
                total = total.plus(max(map(self._cost, sides))).plus(Cost(decisions=1))
            elif x.opcode not in _NO_WORK and not x.opcode.endswith(("-start", "-done")):
                shapes = (computation[operand].shape for operand in set(x.operands))
                total = total.plus(Cost(1, 0, sum(map(self._data_bytes, shapes))))
        return total

    def _data_bytes(self, shape: str) -> int:
        found = re.match(r"[a-z]+(\d+)\[([\d,]+)\]", shape)
        size = math.prod(map(int, found[2].split(","))) if found else 0
        return size * int(found[1]) // 8 if found and size in self.data_sizes else 0

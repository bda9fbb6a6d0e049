"""Turns programs into the machine's instructions, and calls of them into its code."""

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from bayes_dvine.numerics.engine import machine
from bayes_dvine.numerics.engine.machine import LANES, Op
from bayes_dvine.numerics.engine.program import Marker, Program, computed


class Routine(NamedTuple):
    """A program's instructions. Its operands are the inputs, then the outputs."""

    words: np.ndarray
    n_registers: int


class Call(NamedTuple):
    """A routine over `n` elements, with the memory address of each operand's every element."""

    routine: Routine
    n: int
    operands: Sequence[np.ndarray | range]


@lru_cache(maxsize=4096)
def assemble(program: Program, *, accumulate: bool = False) -> Routine:
    """Return instructions that store a program's outputs, or add them to what is there."""
    writer = _Writer()

    def load(position: int) -> int:
        return writer.emit(Op.LOAD, writer.claim(), position)

    def store(position: int, register: int) -> None:
        writer.emit(
            Op.ACCUMULATE if accumulate else Op.STORE, register, program.n_inputs + position
        )

    writer.write(program, load, store)
    return Routine(np.array(writer.rows, dtype=np.int64).ravel(), writer.n_registers)


class _Writer:
    """Emits instructions, and reuses a register once its last reader has run."""

    def __init__(self) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.n_registers = 0
        self._free: list[int] = []
        self._pinned: list[int] = []

    def claim(self) -> int:
        if not self._free:
            self._free.append(self.n_registers * LANES)
            self.n_registers += 1
        return self._free.pop()

    def emit(self, op: Op, target: int, *args: int) -> int:
        self.rows.append((op, target, *args, *[0] * (3 - len(args))))
        return target

    def copy(self, target: int, source: int) -> int:
        return self.emit(Op.AFFINE, target, source, _bits(1), _bits(0))

    def write(
        self, program: Program, fetch: Callable[[int], int], deliver: Callable[[int, int], object]
    ) -> None:
        nodes = program.nodes
        source, last_reader = computed(program)
        pending: dict[int, list[int]] = {}
        for position, index in enumerate(program.outputs):
            pending.setdefault(source[index], []).append(position)
        held: dict[int, int] = {}
        states: dict[int, list[int]] = {}

        def read(index: int) -> int:
            # Inputs and constants wait for their first reader, which keeps fewer registers busy.
            if index not in held:
                op, _, detail = nodes[index]
                if op is Marker.INPUT:
                    held[index] = fetch(detail)
                else:
                    held[index] = self.emit(Op.CONSTANT, self.claim(), 0, _bits(detail))
            return held[index]

        def release(index: int) -> None:
            if held[index] not in self._pinned:
                self._free.append(held[index])

        def flush(index: int) -> None:
            for position in pending.pop(index):
                deliver(position, read(index))

        for index, (op, args, detail) in enumerate(nodes):
            if not args or index not in last_reader:
                continue
            if op is Marker.RESULT:
                held[index] = states[args[0]][detail]
                continue
            registers = [read(source[k]) for k in args]
            if op is Marker.LOOP:
                states[index] = self._write_loop(detail, registers)
            else:
                assert isinstance(op, Op)
                constants = map(_bits, detail) if op is Op.AFFINE else ()
                held[index] = self.emit(op, self.claim(), *registers, *constants)
            for k in dict.fromkeys(source[k] for k in args):
                if last_reader[k] == index and k not in pending:
                    release(k)
            # An output leaves at once, except in a loop, whose old state may still be read.
            if index in pending and not self._pinned:
                flush(index)
                if last_reader[index] == len(nodes):
                    release(index)
        for index in list(pending):
            flush(index)
            release(index)

    def _write_loop(self, body: Program, registers: list[int]) -> list[int]:
        """Repeat `body` until the last part of its state is set in every lane."""
        n_state = len(body.outputs)
        state = [self.copy(self.claim(), register) for register in registers[:n_state]]
        inputs = state + registers[n_state:]
        top = len(self.rows)
        self._pinned.extend(inputs)
        self.write(body, inputs.__getitem__, lambda k, register: self.copy(state[k], register))
        del self._pinned[-len(inputs) :]
        self.emit(Op.REPEAT, state[-1], len(self.rows) - top + 1)
        return state


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def link(calls: Sequence[Call]) -> np.ndarray:
    """Return the machine's code for a sequence of calls."""
    table = np.empty((len(calls), machine.CALL_WORDS), dtype=np.int64)
    pieces: list[np.ndarray] = []
    size = table.size
    placed: dict[int, int] = {}

    def place(words: np.ndarray) -> int:
        nonlocal size
        pieces.append(words)
        size += words.size
        return size - words.size

    for row, (routine, n, operands) in zip(table, calls, strict=True):
        if id(routine) not in placed:
            placed[id(routine)] = place(routine.words)
        described = []
        for addresses in operands:
            if isinstance(addresses, range):
                described += [int(len(addresses) > 1), addresses.start]
            else:
                described += [machine.INDEXED, place(addresses)]
        start = placed[id(routine)]
        row[:] = start, start + routine.words.size, n, place(np.array(described, dtype=np.int64))
    return np.concatenate([table.ravel(), *pieces])


def compact(addresses: np.ndarray) -> np.ndarray | range:
    """Return flat addresses as a range if they are consecutive, or all the same."""
    first, last = int(addresses[0]), int(addresses[-1])
    stride = int(last > first)
    if addresses.size == 1 or (addresses[1:] - addresses[:-1] == stride).all():
        return range(first, last + 1)
    return addresses


def evaluate(program: Program, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Run a program on arrays that broadcast together."""
    shape = np.broadcast(*arrays).shape
    n = prod(shape)
    sizes = [1 if array.size == 1 else n for array in arrays] + [n] * len(program.outputs)
    memory = np.empty(sum(sizes))
    operands, start = [], 0
    for size in sizes:
        operands.append(range(start, start + size))
        start += size
    for array, at in zip(arrays, operands, strict=False):
        memory[at.start : at.stop].reshape(shape if len(at) == n else array.shape)[...] = array
    routine = assemble(program)
    code = link([Call(routine, n, operands)])
    registers = machine.new_registers(routine.n_registers)
    machine.runner()(code.ctypes.data, memory.ctypes.data, registers.ctypes.data, 0, 1)
    return [memory[at.start : at.stop].reshape(shape).copy() for at in operands[len(arrays) :]]

"""Teaches PyTensor's Numba and JAX backends to run fused kernels, for users' own PyMC models."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

import numpy as np
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch import basic as numba_backend

from bayes_dvine.numerics.engine import machine
from bayes_dvine.numerics.engine.assembly import Call, assemble, link
from bayes_dvine.numerics.engine.kernel import Fused
from bayes_dvine.numerics.engine.machine import call_by_name


@numba_backend.numba_njit
def _copy_broadcast(target: np.ndarray, source: np.ndarray) -> None:
    for k, value in enumerate(source.flat):
        target[k] = value


@numba_backend.numba_njit
def _run_on_rows(template: np.ndarray, n_registers: int, table: np.ndarray) -> None:
    """Run one linked call, with the rows of `table` as its operands."""
    code, registers = template.copy(), np.empty(n_registers * machine.LANES + 8)
    code[2] = n = table.shape[1]
    for row in range(len(table)):
        code[code[3] + row * machine.OPERAND_WORDS + 1] = row * n
    start = np.intp(registers.ctypes.data)
    call_by_name(np.intp(code.ctypes.data), np.intp(table.ctypes.data), start + -start % 64, 0, 1)
    _keep(code, registers)


@numba_backend.numba_njit
def _keep(code: np.ndarray, registers: np.ndarray) -> None:
    """Use both arrays once more: Numba frees an array after the last mention of its name."""
    registers[0] = code[0]


@numba_backend.register_funcify_and_cache_key(Fused)
def _for_numba(op: Fused, node: Any, **_: Any) -> tuple[Callable[..., Any], str]:
    machine.register_name()
    routine, n_in, n_out = assemble(op.program), len(node.inputs), len(node.outputs)
    template = link([Call(routine, 0, [range(2)] * (n_in + n_out))])
    names, ndim = [f"x{k}" for k in range(n_in)], node.outputs[0].ndim
    shape = f"np.broadcast_shapes({'.shape, '.join(names)}.shape)" if ndim else "()"
    size = " * ".join(f"shape[{k}]" for k in range(ndim)) or "1"
    spread = [f"np.broadcast_to({name}, shape)" if ndim else name for name in names]
    results = [f"table[{n_in + k}].copy().reshape(shape)" for k in range(n_out)]
    lines = [
        f"def fused({', '.join(names)}):",
        f"    shape = {shape}",
        f"    table = np.empty(({n_in + n_out}, {size}))",
        *(f"    fill(table[{k}], {argument})" for k, argument in enumerate(spread)),
        f"    run(template, {routine.n_registers}, table)",
        f"    return {', '.join(results)}",
    ]
    source = "\n".join(lines)
    scope = {"np": np, "fill": _copy_broadcast, "run": _run_on_rows, "template": template}
    key = sha256(source.encode() + template.tobytes() + machine.fingerprint()).hexdigest()
    return numba_backend.numba_njit(compile_numba_function_src(source, "fused", scope)), key

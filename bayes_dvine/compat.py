"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from pytensor.graph import traversal
from pytensor.graph.op import Op

PYTENSOR_3 = int(version("pytensor").split(".")[0]) >= 3
ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1


class Differentiable(Op):
    """An Op that states its derivative as `pullback`, which PyTensor 2 calls `L_op`."""

    if not PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, weights: Any) -> Any:
            """Return the derivative."""
            return self.pullback(inputs, outputs, weights)


def toposort(outputs: Iterable[Any], inputs: Iterable[Any]) -> list[Any]:
    """Return the nodes between `inputs` and `outputs`, each after those that it reads."""
    return list(traversal.toposort(outputs, blockers=inputs))

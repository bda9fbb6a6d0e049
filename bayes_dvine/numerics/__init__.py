"""Special functions, root finding and the evaluation of graphs."""

from typing import Any, TypeAlias

#: A PyTensor variable or, wherever a kernel is called, a NumPy array.
Tensor: TypeAlias = Any

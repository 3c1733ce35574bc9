"""Names for types that several layers use."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

if TYPE_CHECKING:  # Neither is loaded before it is needed.
    import jax
    import numpy as np

# Where the same code serves the host and the kernels. Code for kernels alone has `jax.Array`.
Array: TypeAlias = Union["jax.Array", "np.ndarray"]
SameArray = TypeVar("SameArray", "jax.Array", "np.ndarray", Array)
# As a `Custom` has its design, its unknowns and its readings. A scenario may be None.
Arrays: TypeAlias = Array | Mapping[str, "Arrays"] | None
# Any nested containers: of arrays in a kernel, and of plain values from a file.
Tree: TypeAlias = Any
SameTree = TypeVar("SameTree")
Cell: TypeAlias = str | float  # of a table: text, or from a workbook or a tree also a number
Known: TypeAlias = str | Sequence[int | str] | int | None  # axes by letter or index, such as "z"

"""Names for types that several layers use, most of which have no precise static type."""

from collections.abc import Sequence
from typing import Any, TypeAlias

Array: TypeAlias = Any  # of NumPy or of JAX, or a number; or None where a comment says so
Tree: TypeAlias = Any  # nested containers: of arrays in a kernel, and of plain values from a file
Cell: TypeAlias = Any  # of a table: text, or from a workbook or a tree also a number
Geometry: TypeAlias = Any  # of Shapely, or an array of them
Sparse: TypeAlias = Any  # a SciPy array of compressed rows
Axis: TypeAlias = Any  # of Matplotlib, in two or three dimensions
Known: TypeAlias = str | Sequence[int | str] | int | None  # axes by letter or index, such as "z"

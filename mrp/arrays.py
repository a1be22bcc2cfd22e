"""Short names for the array types that every layer passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]  # of any element type: real, complex, integer or boolean
Sparse: TypeAlias = sparse.sparray
Matrix: TypeAlias = Array | Sparse
Floats: TypeAlias = float | Array  # one number, or one for each element

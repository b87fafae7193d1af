"""Names for the array types that the packages share."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Matrix = Annotated[NDArray[np.float64], "two dimensions"]

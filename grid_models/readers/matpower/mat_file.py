"""Read a MATPOWER case from a binary .mat file."""

import io
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.matpower.expressions import MatlabValue


def read_mat(data: bytes, diagnostics: Diagnostics) -> dict[str, MatlabValue]:
    """Return the fields of the one struct that holds a case, or else the file's separate variables.

    Parameters
    ----------
    data
        The bytes of a MAT-file of version 7 or older.
    diagnostics
        Puts the file's name in front of each error.
    """
    try:
        content = scipy_io.loadmat(io.BytesIO(data))
    except NotImplementedError:
        raise diagnostics.fatal("MATLAB's v7.3 format is not read; save the case again with save(..., '-v7')") from None
    except Exception as error:  # SciPy has no one exception for a damaged file
        raise diagnostics.fatal(
            f"not a readable MAT-file ({error}); save the case again with save(..., '-v7')"
        ) from None
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    cases = {
        name if value.size == 1 else f"{name}({number})": struct
        for name, value in variables.items()
        if {"bus", "branch"} <= set(value.dtype.names or ())
        for number, struct in enumerate(value.flat, 1)
    }
    if len(cases) > 1:
        raise diagnostics.fatal(f"there are several cases ({listing(cases)}); save the one to use in a file of its own")
    if cases:
        (struct,) = cases.values()
        variables = {name: struct[name] for name in struct.dtype.names}
    return {name: _value(value) for name, value in variables.items()}


def _value(value: Any) -> MatlabValue:
    """Return a field as a real matrix, or as a placeholder string if it is anything else."""
    array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    return array.astype(float) if array.dtype.kind in "biuf" and array.ndim == 2 else "{...}"

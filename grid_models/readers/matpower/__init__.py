"""Read a MATPOWER case into a pandapower network.

`m_file` parses MATLAB source, with the help of `tokens` and `expressions`, and `mat_file` reads a binary MAT-file.
Either gives the case's matrices, which `case` checks and `net` converts.
"""

from pandapower import pandapowerNet

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.matpower.case import check_case
from grid_models.readers.matpower.m_file import read_m
from grid_models.readers.matpower.mat_file import read_mat
from grid_models.readers.matpower.net import case_to_net


def read_matpower(file: FeederFile, diagnostics: Diagnostics) -> pandapowerNet:
    """Return the network of the .m or .mat case in ``file``, and record each repair in ``diagnostics``."""
    is_source = file.path.suffix.lower() == ".m"
    fields = (
        read_m(file.text(diagnostics), file.base_kv, diagnostics) if is_source else read_mat(file.data, diagnostics)
    )
    return case_to_net(check_case(fields, file.base_kv, diagnostics), diagnostics)

"""MATPOWER's case files."""

from pandapower import pandapowerNet

from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.findings import Findings
from grid_models.readers.matpower.case import check_case
from grid_models.readers.matpower.m_file import read_m
from grid_models.readers.matpower.mat_file import read_mat
from grid_models.readers.matpower.net import case_to_net


def read_matpower(file: FeederFile, findings: Findings) -> pandapowerNet:
    """Read a case from MATLAB source or from a MAT-file."""
    is_source = file.path.suffix.lower() == ".m"
    fields = read_m(file.text(findings), file.base_kv, findings) if is_source else read_mat(file.data, findings)
    return case_to_net(check_case(fields, file.base_kv, findings), findings)

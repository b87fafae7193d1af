"""pandapower's JSON files and workbooks."""

from pandapower import pandapowerNet

from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.findings import Findings
from grid_models.readers.pandapower.excel_file import read_excel
from grid_models.readers.pandapower.json_file import read_json
from grid_models.readers.pandapower.net import tables_to_net


def read_pandapower(file: FeederFile, findings: Findings) -> pandapowerNet:
    """Read a network from JSON or from a workbook."""
    if file.base_kv is not None:
        findings.notice("grid.base_kv applies to MATPOWER files only and was ignored")
    is_json = file.path.suffix.lower() == ".json"
    items = read_json(file.text(findings), findings) if is_json else read_excel(file.data, findings)
    return tables_to_net(items, findings)

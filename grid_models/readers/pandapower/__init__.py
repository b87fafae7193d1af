"""Read a network that pandapower saved as JSON or as an Excel workbook.

`json_file` and `excel_file` return the tables with their cells as written. `net` then makes a network of them: `cells`
parses and fills the cells, `old_formats` converts older versions, and `checks` tests the rows against one another.
`schema` says what each table must hold.
"""

from pandapower import pandapowerNet

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.pandapower.excel_file import read_excel
from grid_models.readers.pandapower.json_file import read_json
from grid_models.readers.pandapower.net import tables_to_net


def read_pandapower(file: FeederFile, diagnostics: Diagnostics) -> pandapowerNet:
    """Return the network in the JSON file or workbook ``file``, and record each repair in ``diagnostics``."""
    if file.base_kv is not None:
        diagnostics.notice("grid.base_kv applies to MATPOWER files only and was ignored")
    is_json = file.path.suffix.lower() == ".json"
    items = read_json(file.text(diagnostics), diagnostics) if is_json else read_excel(file.data, diagnostics)
    return tables_to_net(items, diagnostics)

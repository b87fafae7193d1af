"""pandapower's JSON files and workbooks."""

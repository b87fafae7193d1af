"""Step 1 of reading a profile: open a file of any format as rows of cells.

`formats.open_file` recognises the format, and hands the file to the module that knows it.
"""

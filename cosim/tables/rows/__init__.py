"""Step 3 of reading a profile: collect the cells and numbers of the columns that are needed.

`data_rows` does so row by row, and `chunks` in bulk. Both turn text into numbers with `numbers`.
"""

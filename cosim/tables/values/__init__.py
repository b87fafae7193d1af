"""Step 5 of reading a profile: make a time series of each column or meter, and cut the run out of it.

`readings` brings every layout to one form. `meters` finds a table's meters, with `meter_rows` where each has rows of
its own. A series then goes through `samples`, which sorts it, `registers`, which differences a cumulative one, and
`window`, which finds the run in it.
"""

"""Step 2 of reading a profile: learn from the first rows what each column holds.

`table.find_layout` tells the titles and the header from the data. `roles.assign_roles` then says which columns give the
time, the values and the meter, with the help of the other modules here.
"""

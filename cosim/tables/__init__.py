"""Read measured profiles from users' files: meter data, weather records and loggers' exports.

`cosim.scenario.inputs` calls one of two functions while it loads a scenario:

- `series.read_series` reads one column as a share of a rating or of the nominal load (`type: file`).
- `powers.read_powers` reads the power of many meters in kW or kvar (`type: table`).

Both take a file through five steps, each of which is a package that imports only the earlier ones:

1. `opening` turns a file of any format into rows of cells.
2. `layout` learns from the first rows what each column holds.
3. `rows` collects the cells and numbers of the columns that are needed.
4. `times` gives each row its time.
5. `values` makes a time series of each column or meter, and cuts the run out of it.

Nothing is guessed in silence. A repair or an assumption gives a notice, and a file that could be read in two ways is
refused with the scenario key that settles it. `messages` words both, and `spec` declares the keys.
"""

"""Step 4 of reading a profile: give each row its time.

`row_times.read_times` reads the time in whichever form it comes, with `stamps` for written dates and clock times.
`clocks` holds the result and applies time zones, and `typical_years` moves a typical year into the run's year.
"""

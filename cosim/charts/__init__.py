"""This package holds the building blocks of charts, whatever they show.

`cosim.topics` and `cosim.studies` describe each chart as a `Chart`, which is plain data. `cosim.report` then draws it
with Plotly or Matplotlib. `view` holds what all the charts of one run share, and `diagram` draws the feeder.
"""

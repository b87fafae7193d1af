"""This package presents a run's results as words, tables, pages, figures and files.

`cosim.topics` works out each figure from the archive, and words it. This package puts all the topics together.

    verdict.py        whether the limits held, in a few sentences
    table.py          the short table and the long one, for the terminal and the report
    summary.py        the keys of `--json` and `--csv`
    notebook.py       the verdict as a notebook shows it
    side_by_side.py   several runs together: their titles, their differences, and their charts on common axes
    page.py           the HTML page of `cosim report`
    first_sheet.py    its lists of overloaded branches and curtailed DERs
    html.py           renders any page of `templates/`, with its charts; the studies use it too
    plot.py           the Matplotlib figure of `cosim compare --plot`
    figure_style.py   the look of all Matplotlib figures
    export.py         the archive as CSV tables
"""

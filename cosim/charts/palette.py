"""This module holds the colours of all charts.

Curves take Okabe and Ito's palette, which colour-blind readers can tell apart.
"""

#: The colours of curves, in order: blue, vermilion, green, purple, orange, sky blue, black and grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"]
#: The result of the AC power flow is black.
AC_COLOUR = "#000000"
#: Available power is light grey.
AVAILABLE_COLOUR = "#b0b0b0"
#: A limit is red.
LIMIT_COLOUR = "#b3261e"
#: The colour scale of a deviation in either direction: blue below, near white at the centre, and red above.
DIVERGING = [[0, "#2166ac"], [0.5, "#f2f2f2"], [1, "#b2182b"]]
#: The colour scale of a quantity that rises from zero: from pale yellow to dark red.
RISING = [[0, "#fff7d6"], [0.5, "#f08c3a"], [1, "#7f0a1e"]]
#: The colour of each linear model, by its name in the archive.
MODEL_COLOURS = {"linear": COLOURS[1], "rated": COLOURS[4], "estimated": COLOURS[2]}

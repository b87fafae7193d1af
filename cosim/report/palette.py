"""Okabe and Ito's colours, which stay apart for colour-blind readers."""

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"]
MODEL_COLOURS = {"linear": COLOURS[1], "rated": COLOURS[4], "estimated": COLOURS[2]}

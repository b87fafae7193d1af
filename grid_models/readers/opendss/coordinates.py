"""A script's file of bus coordinates."""

import math

from grid_models.readers.opendss.syntax import lines, words


def read_coordinates(text: str) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """The two numbers after each bus's name, and the lines that hold something else."""
    places, unread = {}, []
    for number, line in lines(text):
        if not (values := [word.value for word in words(line)]):
            continue
        try:
            first, second = map(float, values[1:3])
        except ValueError:
            first = second = math.nan
        if math.isfinite(first + second):
            places[values[0].lower()] = first, second
        else:
            unread.append(number)
    return places, unread

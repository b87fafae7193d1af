"""List the OpenDSS commands, options and properties that are passed to the engine, refused, or left out.

`script_reader` handles the commands that define objects or name files itself. Any other command that is not listed here
is left out, with a notice.
"""

#: Commands that only build the circuit, and whose arguments are neither files nor further commands.
RUN = frozenset(
    {
        *("enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "buildy", "makebuslist"),
        *("reprocessbuses", "setloadandgenkv", "allocateloads", "init"),
    }
)

#: Commands that change the circuit in ways that the reader does not support. They are an error, because leaving them
#: out would give a different feeder.
REFUSED = frozenset(
    {
        *("makepossequence", "makeposseq", "reduce", "remove", "rephase", "reconductor", "estimate", "obfuscate"),
        *("newactor", "clone", "solveall", "connect", "disconnect"),
    }
)

#: Options of `Set` that bear on a power flow. The others are about reports, plots, files and other kinds of study.
OPTIONS = frozenset(
    {
        *("defaultbasefrequency", "basefrequency", "frequency", "voltagebases", "earthmodel", "longlinecorrection"),
        *("loadmult", "genmult", "loadmodel", "year", "%growth", "allocationfactors", "cfactors", "cktmodel"),
        *("numallociterations", "tolerance", "maxiterations", "miniterations", "maxcontroliter", "controlmode"),
        *("algorithm", "allowduplicates", "neglectloady", "%normal", "terminal", "bus"),
        *("defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
    }
)

#: The time-series (QSTS) solution modes, by the first letters that identify each.
TIME_MODES = {"y": "yearly", "da": "daily", "du": "duty"}

#: Properties that load a native library or write a file.
UNSAFE_PROPERTIES = frozenset(
    {"usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata", "debugtrace", "memorymapping"}
)

#: Classes whose `action` can write a file. Of their actions, only a load shape's `normalize` is run.
WRITING_CLASSES = frozenset({"loadshape", "tshape", "priceshape", "monitor", "energymeter"})

#: Properties whose value is a file to read.
FILE_PROPERTIES = frozenset({"csvfile", "sngfile", "dblfile", "pqcsvfile"})

#: The first word of an array that comes from a file, as in `mult=(file=day.csv)`.
ARRAY_FILES = ("file", "dblfile", "sngfile")


def time_mode(written: str) -> str | None:
    """Return the time-series mode that the value of `Set mode=` stands for, or None for any other mode."""
    return next((mode for start, mode in TIME_MODES.items() if written.lower().startswith(start)), None)

"""Report on a run over Modbus: how many commands its clients sent, and whether it kept to the wall clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from cosim.topics.run import RunFacts
from cosim.topics.topic import Metric, Remark, Source
from cosim.topics.wording import counted


@dataclass(frozen=True)
class Fieldbus(Metric):
    """Report the counts of accepted and refused commands, and of ticks that missed their deadline."""

    commands: int  #: writes that a device took
    refused: int
    missed_deadlines: int

    @classmethod
    def of(cls, source: Source) -> Self | None:
        attrs = source.result.attrs
        if "bus_commands" not in attrs:
            return None
        return cls(attrs["bus_commands"], attrs["bus_refused"], attrs.get("missed_deadlines", 0))

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        if not self.commands:
            yield "No client sent a command that the units accepted, so they gave all their available power."

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        taken = f"The units took {counted(self.commands, 'command')}, and refused {self.refused:,}."
        yield "Modbus", f"{taken} Of {counted(run.ticks, 'tick')}, {self.missed_deadlines:,} missed their deadline."

"""A heading's unit is found in any spelling, and a name that merely looks like one is not."""

import pytest

from cosim.errors import InputError
from cosim.tables.layout.units import unit_in


@pytest.mark.parametrize(
    ("factor", "headings"),
    [
        (2, ["kWh", "use(kWh/hh)", "KWH/hh (per half hour) ", "kW·h", "5 kW h", "kW-hr", "kwh_import", "EnergyKWh"]),
        (2, ["kilowatt-hours", "Kilowattstunden", "kWh per 30 min", "kVArh", "5 [kWh/30min]", "totalKwhUsed", "kVAh"]),
        (1, ["kW", "kWh/h", "kw_house", "P in kilowatts", "kW hourly"]),
        (4, ["kWh/15min", "kWh/qh"]),
        (0.002, ["Wh", "5_wh", "Wh import", "watt hours"]),
        (2000, ["MWh", "megawatt hour"]),
        (2 / 3.6, ["MJ"]),
        (None, ["wh3", "w_12", "var1", "J", "house", "Watts Street", "warehouse", "3W", "showroom"]),
    ],
)
def test_units_in_any_spelling(meters, factor, headings):
    for heading in headings:
        content = f"time,{heading}\n10:00,30\n10:30,35\n"
        keys = {"columns": {heading.strip(): 5}, "duration_s": 1800}
        assert (unit_in(heading) is None) == (factor is None), heading
        assert meters(content, scale=factor or 1, **keys)[5].iloc[0] == pytest.approx(30 * (factor or 1))
        assert not meters.notices, heading
        if factor not in (1, None):
            with pytest.raises(InputError, match=f"set scale: {factor:.4g} "):
                meters(content, **keys)

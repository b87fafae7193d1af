"""The loop inside a mosaik script of your own: mosaik-csv drives one unit, and logs what it does.

Usage: python with_mosaik_csv.py OUTPUT_FOLDER
"""

import sys
from pathlib import Path

import mosaik

import cosim
from cosim.simulators import SIM_CONFIG, add_loop

folder, start = Path(sys.argv[1]), "2026-06-21 12:00:00"
folder.mkdir(parents=True, exist_ok=True)
(folder / "pv.csv").write_text("Date,kw\n" + "".join(f"2026-06-21 12:00:0{s},{600 - 100 * s}\n" for s in range(6)))
scenario = cosim.load_scenario("normal", {"time.duration_s": 5})

others = {"Reader": {"python": "mosaik_csv:CSV"}, "Writer": {"python": "mosaik_csv_writer:CSVWriter"}}
with mosaik.World(SIM_CONFIG | others, time_resolution=0.02, skip_greetings=True, configure_logging=False) as world:
    loop = add_loop(world, scenario, output=folder / "run.h5")
    reader = world.start("Reader", sim_start=start, datafile=str(folder / "pv.csv")).Data()
    writer = world.start("Writer", start_date=start, output_file=str(folder / "log.csv")).CSVWriter()

    world.connect(reader, loop.profiles.Unit(name="PV28"), ("kw", "available_kw"))
    world.connect(loop.grid.Unit(name="PV28"), writer, "p_kw", "v_pu")
    world.run(until=scenario.settings.time.ticks, print_progress=False)

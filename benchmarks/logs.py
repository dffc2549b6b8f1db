"""The reader on the measured logs, and the memory that a long log takes.

python benchmarks/logs.py tables DATA_FOLDER
python benchmarks/logs.py memory [ROWS ...]

`memory` needs a Unix system.
"""

import argparse
import datetime
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

TABLES = {  # rows and columns, counted in the files with line tools and, for the workbook, with pandas
    "blast_furnace/dataset.csv": (4388, 12),
    "blast_furnace/dataset_with_timestamp.xlsx": (4388, 22),
    "cascaded_tanks/dataBenchmark.csv": (1024, 5),
    "cnc_mill/experiment_01.csv": (1055, 48),
    "cnc_mill/experiment_11.csv": (2314, 48),
    "cnc_mill/experiment_13.csv": (2233, 48),
    "cnc_mill/experiment_17.csv": (2150, 48),
    "daisy/dryer.dat": (1000, 2),
    "daisy/glassfurnace.dat": (1247, 10),
    "daisy/winding.dat": (2500, 7),
    "exports/debutanizer_title_lines.txt": (2394, 8),
    "exports/keyence_shift_jis.CSV": (8830, 11),
    "exports/pump_semicolons.csv": (1147, 11),
    "exports/tclab_repeated_time.csv": (801, 4),
    "exports/tclab_uneven_times.csv": (457, 5),
    "metal_etch/wafers.csv": (3486, 22),
    "series/blsallfood.csv": (156, 2),
    "series/santafe_laser.csv": (10093, 1),
    "tclab/four_hours.txt": (14400, 5),
    "tclab/two_heaters.txt": (599, 7),
}
SMALL = 5000  # rows; what this log takes is the fixed cost of Python and the libraries
READ = "from ccast.logs import read_log; read_log('log.csv', outputs='level', inputs='valve', signal='mode')"
FORECAST = "forecast log.csv --output level --input valve --signal mode --json"
JOBS = {"read_log": ["-c", READ], "ccast forecast": ["-m", "sim.cli", *FORECAST.split()]}


def tables(folder: Path) -> None:
    from ccast.logs import read_table

    wrong = 0
    for name, shape in TABLES.items():
        table = read_table(folder / name)
        found = len(table), len(table.names)
        wrong += found != shape
        print(f"{name:45} {found[0]:6} rows {found[1]:3} columns", "" if found == shape else f"instead of {shape}")
    sys.exit(f"{wrong} tables were misread" if wrong else 0)


def write_log(path: Path, rows: int) -> None:
    """A tank in two modes, as a historian exports it: dates, semicolons, decimal commas and a few bad cells."""
    rng, start, level, valve = random.Random(0), datetime.datetime(2024, 1, 1), 0.0, 0.0
    with path.open("w") as file:
        file.write("time;level;valve;mode;ambient;pressure\n")
        for t in range(rows):
            valve, mode = rng.uniform(0, 100) if t % 20 == 0 else valve, ("fill", "drain")[t // 500 % 2]
            level += 0.1 * ((2 if mode == "fill" else 1) * valve - level)
            reading = "Bad" if rng.random() < 0.001 else f"{rng.gauss(level, 0.5):.2f}"
            cells = f"{reading};{valve:.2f};{mode};{rng.gauss(20, 1):.2f};{rng.random():.4f}".replace(".", ",")
            file.write(f"{start + datetime.timedelta(seconds=t)};{cells}\n")


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """The peak resident megabytes and the processor seconds of a fresh Python process."""
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    said = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(said.decode())
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), usage.ru_utime + usage.ru_stime


def memory(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_log(path, SMALL)
        measure(JOBS["ccast forecast"], folder)  # compiling is no part of the fixed cost
        fixed = {job: measure(arguments, folder)[0] for job, arguments in JOBS.items()}
        print("| Job | Rows | File (MB) | Peak (MB) | Above the fixed cost, per byte of file | Processor (s) |")
        print("|---|---|---|---|---|---|")
        for rows in sizes:
            write_log(path, rows)
            size = path.stat().st_size / 1e6
            for job, arguments in JOBS.items():
                peak, seconds = measure(arguments, folder)
                growth = (peak - fixed[job]) / size
                print(f"| `{job}` | {rows:,} | {size:.0f} | {peak:.0f} | {growth:.1f} | {seconds:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("tables").add_argument("folder", type=Path)
    commands.add_parser("memory").add_argument("rows", type=int, nargs="*", default=[250_000, 1_000_000])
    options = parser.parse_args()
    tables(options.folder) if options.command == "tables" else memory(options.rows)

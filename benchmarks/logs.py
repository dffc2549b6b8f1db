"""The reader on the measured logs, what a long log takes, and how soon an oversized model is refused.

python benchmarks/logs.py tables DATA_FOLDER
python benchmarks/logs.py memory [ROWS ...]
python benchmarks/logs.py tags [ROWS ...]
python benchmarks/logs.py oversized

All but `tables` need a Unix system.
"""

import argparse
import datetime
import os
import random
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

TABLES = {  # rows and columns, counted in the files with line tools, pandas (the workbook) and SciPy (MAT-files)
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
    "simulation/DATAUNIF.MAT": (500, 4),
    "simulation/DATA_EMPS.mat": (24841, 4),
    "simulation/DATA_EMPS_PULSES.mat": (24841, 5),
    "simulation/WienerHammerBenchMark.mat": (188000, 2),
    "simulation/dataBenchmark.mat": (1024, 4),
    "tclab/four_hours.txt": (14400, 5),
    "tclab/two_heaters.txt": (599, 7),
}
SMALL = 5000  # rows; what this log takes is the fixed cost of Python and the libraries
READ = "from ccast.logs import read_log; read_log('log.csv', outputs='level', inputs='valve', signal='mode')"
FORECAST = "forecast log.csv --output level --input valve --signal mode --json"
JOBS = {"read_log": ["-c", READ], "ccast forecast": ["-m", "sim.cli", *FORECAST.split()]}
ADDRESS_SPACE = 2 * 10**9  # bytes that `ccast compare` may take to refuse a model
CAPPED = (
    f"import resource; resource.setrlimit(resource.RLIMIT_AS, [{ADDRESS_SPACE}] * 2); import sim.cli; sim.cli.main()"
)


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


def write_tags(path: Path, rows: int) -> None:
    """The same tank with a row per tag and time: four tags read in turn each second, and two logged on change."""
    rng = random.Random(0)
    start = datetime.datetime(2024, 1, 1)
    with path.open("w") as file:
        file.write("tag,value,time\n")
        for row in range(rows):
            tag, value = ("level", "ambient", "pressure", "flow")[row % 4], f"{rng.gauss(50, 5):.2f}"
            if row % 100 == 1:
                tag = "valve"
            elif row % 2000 == 2:
                tag, value = "mode", ("fill", "drain")[row // 2000 % 2]
            file.write(f"{tag},{value},{start + datetime.timedelta(seconds=row / 4):%Y-%m-%dT%H:%M:%S.%f}Z\n")


def measure(arguments: list[str], folder: str, refusal: str | None = None) -> tuple[float, float]:
    """The peak resident megabytes and the processor seconds of a fresh Python process, which may have to refuse."""
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    said = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if (refusal not in said.decode()) if refusal else status:
        sys.exit(said.decode() or "nothing was refused")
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


def tags(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_tags(path, SMALL)
        fixed_peak, fixed_seconds = measure(JOBS["read_log"], folder)
        print("| Rows | File (MB) | Peak (MB) | Above the fixed cost, per byte of file | Processor (s) | µs per row |")
        print("|---|---|---|---|---|---|")
        for rows in sizes:
            write_tags(path, rows)
            size = path.stat().st_size / 1e6
            peak, seconds = measure(JOBS["read_log"], folder)
            growth, pace = (peak - fixed_peak) / size, 1e6 * (seconds - fixed_seconds) / rows
            print(f"| {rows:,} | {size:.0f} | {peak:.0f} | {growth:.1f} | {seconds:.1f} | {pace:.1f} |")


def write_oversized(path: Path, member: str) -> None:
    """A file of 2 MB, one member of which unpacks to 2 GiB."""
    header = '{"version": 1, "kind": "model", "state": {"$array": "array_0"}}'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        if member != "header.json":
            archive.writestr("header.json", header)
        with archive.open(member, "w", force_zip64=True) as stream:
            for _ in range(128):
                stream.write(b" " * 2**24)


def oversized() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for member in "header.json", "array_0.npy":
            write_oversized(Path(folder) / "model.ccast", member)
            peak, seconds = measure(["-c", CAPPED, "compare", "model.ccast"], folder, refusal="too large")
            print(f"{member} of 2 GiB: refused in {seconds:.1f} s of processor time, with a peak of {peak:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("tables").add_argument("folder", type=Path)
    commands.add_parser("memory").add_argument("sizes", type=int, nargs="*", default=[250_000, 1_000_000])
    commands.add_parser("tags").add_argument("sizes", type=int, nargs="*", default=[250_000, 1_000_000, 4_000_000])
    commands.add_parser("oversized")
    options = vars(parser.parse_args())
    {"tables": tables, "memory": memory, "tags": tags, "oversized": oversized}[options.pop("command")](**options)

"""One log of a level and a pump, written in the layouts of loggers, historians and scopes."""

import bz2
import gzip
import io
import json
import lzma
import struct
import zipfile
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
from scipy.io import savemat

from ccast.logs import read_log

START = datetime(2023, 6, 14, 23, 58)
ROLES = {"outputs": "level", "inputs": "pump"}


@dataclass(frozen=True)
class Sample:
    level: list[float]
    pump: list[float]
    dt: float

    @classmethod
    def of(cls, dt=2.0, rows=40):
        return cls([20 + 7 * t % 11 / 4 for t in range(rows)], [10.5 * (t // 7 % 3) for t in range(rows)], dt)

    @property
    def rows(self):
        """Seconds, level and pump."""
        return [(round(t * self.dt, 6), *both) for t, both in enumerate(zip(self.level, self.pump, strict=True))]

    @property
    def changes(self):
        """Seconds and pump, where the pump changes."""
        return [(t, u) for i, (t, _, u) in enumerate(self.rows) if i == 0 or u != self.pump[i - 1]]

    @property
    def frame(self):
        return pd.DataFrame(self.rows, columns=["time", "level", "pump"])


@dataclass(frozen=True)
class Export:
    files: dict[str, str | bytes]
    options: dict = field(default_factory=dict)

    def save(self, folder):
        for name, content in self.files.items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [folder / name for name in self.files]

    def read(self, folder, **options):
        return read_log(self.save(folder), **ROLES | self.options | options)


def export(*lines, name="log.csv", **options):
    return Export({name: "\n".join(lines) + "\n"}, options)


def stamp(seconds, form="%Y-%m-%d %H:%M:%S.%f"):
    return format(START + timedelta(seconds=seconds), form)


def utc(seconds):
    return stamp(seconds, "%Y-%m-%dT%H:%M:%S.%fZ")


def duration(seconds):
    minutes, rest = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"


def mat(variables, **options):
    savemat(held := io.BytesIO(), variables, **options)
    return held.getvalue()


def mat_hdf5(variables):
    """As MATLAB's -v7.3 saves them: a dict is a struct, a tuple a cell array, and arrays are transposed."""

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for label, inner in value.items():
                write(node, label, inner)
        elif isinstance(value, tuple):
            kept = group.file.require_group("#refs#")
            references = [[write(kept, str(len(kept)), inner).ref] for inner in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(each)] for each in value], "u2")), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(held := io.BytesIO(), "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + held.getvalue()[128:]


def zipped(files):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return held.getvalue()


def event_rows(s):
    rows = [(t, f"{x},{u}") for t, x, u in s.rows]
    events = [(t + s.dt * (0.02, 0.45, 0.3)[i % 3], "0.5,") for i, (t, _) in enumerate(rows[3:-1:9])]
    return export("Date,Level(m),Pump(%)", *(f"{stamp(t)},{cells}" for t, cells in sorted(rows + events)))


def step_clock_first(s):
    rows = (f"{i // 7},{duration(i % 7 * s.dt)},{duration(t)},{u},{x}" for i, (t, x, u) in enumerate(s.rows))
    return export("Step,Time,Total Time,Pump,Level", *rows)


def step_seconds_first(s):
    rows = (f"{i % 9 * s.dt},{t},{u},{x}" for i, (t, x, u) in enumerate(s.rows))
    return export("Time (s),Test_Time(s),Pump,Level", *rows)


def several_durations(s):
    rows = (f"{duration(t)},1,{duration(min(t, 5 * s.dt))},{x},{u}," for t, x, u in s.rows)
    return export("Test:,12", "Operator:,", "Total Time (h:mm:ss),Step,Fill Time (h:mm:ss),Level (m),Pump (%),", *rows)


def durations_in_days(s):
    return export("Time\tlevel\tpump", *(f"  {t // 86400:.0f}d {duration(t % 86400)}\t{x}\t{u}" for t, x, u in s.rows))


def day_numbers(s):
    return export("Timestamp,level,pump", *(f"{45091.99861 + t / 86400:.11f},{x},{u}" for t, x, u in s.rows))


def day_numbers_beside_fractions(s):
    moments = ((divmod(86_400 - 5 * s.dt + t, 86_400), x, u) for t, x, u in s.rows)
    return export("Date,Time,level,pump", *(f"{45091 + d:.0f},{t / 86400:.12f},{x},{u}" for (d, t), x, u in moments))


def scope(s):
    settings = [("Data-Type", "REAL32"), ("SampleTime[ms]", 1000 * s.dt), ("Port", 350), ("Unit", "(None)")]
    return export(
        "Name\tTank test\t",
        "Starttime of export\t133312606800000000\tMittwoch, 14. Juni 2023\t23:58:00.000",
        "",
        "Name\tlevel\tName\tpump\t",
        *(f"{key}\t{value}\t{key}\t{value}\t" for key, value in settings),
        "",
        *(f"{1000 * t:.0f}\t{x}\t{1000 * t:.0f}\t{u}\t".replace(".", ",") for t, x, u in s.rows),
        "",
        "EOF",
    )


def scope_with_one_clock(s):
    settings = [
        "Name;level;pump",
        "Data-Type;REAL;INT",
        f"SampleTime[ms];{1000 * s.dt};{1000 * s.dt}",
        "Offset;0;0",
        "",
    ]
    return export("Name;Tank test", "", *settings, *(f"{1000 * t:.0f};{x};{u}" for t, x, u in s.rows))


def four_header_lines(s):
    return export(
        '"TOA5","Pond","CR300","E77","Std.10"',
        '"TIMESTAMP","RECORD","level","pump","Batt_Min"',
        '"TS","RN","m","1/min","Volts"',
        '"","","Min","Smp","Min"',
        *(f'"{stamp(t)}",{i},{x},{u},"NAN"' for i, (t, x, u) in enumerate(s.rows)),
    )


def labview(s, times="One", segment=None, mark="."):
    def both(key, value):
        return f"{key}\t{value}\t{value}\t"

    size = segment or len(s.rows)
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", f"X_Columns\t{times}", "***End_of_Header***\t"]
    for first in range(0, len(s.rows), size):
        lines += ["\t", "Channels\t2\t\t", both("Samples", size), both("Date", "2023/06/14")]
        lines += [both("X_Dimension", "Time"), both("Delta_X", f"{s.dt:f}"), "***End_of_Header***\t\t\t"]
        lines += ["X_Value\tlevel\tpump\tComment"]
        lines += [f"{f'{t:f}' if times == 'One' else ''}\t{x}\t{u}" for t, x, u in s.rows[first : first + size]]
    return export(*(line.replace(".", mark) for line in lines), name="log.lvm")


def stated_rate(s):
    return export("Name,Rig B", f"Sample rate,{1 / s.dt:.9f},Hz", "level,pump", *(f"{x},{u}" for _, x, u in s.rows))


def stated_period(s):
    return export("Name,Rig B", f"Sample time [ms],{1000 * s.dt}", "level,pump", *(f"{x},{u}" for _, x, u in s.rows))


def short_rows(s):
    pairs = ((f"{1686787e6 + 1000 * t:.0f};{x}", f"{1686787e6 + 1000 * t + 200 * s.dt:.0f};;{u}") for t, x, u in s.rows)
    return export("Time;level;pump", *(line for pair in pairs for line in pair))


def changes_in_the_last_column(s):
    changes = dict(s.changes)
    blank = "," if len(s.rows) - len(changes) == 1 else ""  # a lone short row would be damage
    return export("time,level,pump", *(f"{t},{x}" + (f",{u}" if t in changes else blank) for t, x, u in s.rows))


def units_after_commas(s):
    names = '"#","Date Time, GMT-05:00","Level, m (LGR S/N: 7)","Pump, % (LGR S/N: 7)","Stopped (LGR S/N: 7)"'
    rows = (f"{i},{stamp(t, '%m/%d/%y %I:%M:%S.%f %p')},{x},{u}," for i, (t, x, u) in enumerate(s.rows, 1))
    return export('"Plot Title: pond"', names, *rows)


def units_after_bare_commas(s):
    return export("Time, s,Level, m,Pump, %", *(f"{t},{x},{u}" for t, x, u in s.rows))


def home_automation(s):
    return export(
        "entity_id,state,last_changed",
        *(f"number.pump,{u},{utc(t)}" for t, u in s.changes),
        *(f"sensor.level,{x},{utc(t)}" for t, x, _ in s.rows),
        *(f"sun.sun,{'above' if i % 2 else 'below'}_horizon,{utc(i)}" for i in range(12)),
    )


def tags_with_attributes(s):
    level = (f"climate.tank,heat,{utc(t)},{x},idle" for t, x, _ in s.rows)
    pump = (f"number.pump,{u},{utc(t)}" for t, _, u in s.rows)
    return export("entity_id,state,last_changed,level,action", *level, *pump)


def influx(s):
    lines = []
    for table, name in enumerate(["level", "pump"]):
        lines += ["#group,false,false,true,true,false,false,true,true", "#default,_result,,,,,,,"]
        lines += [",result,table,_start,_stop,_time,_value,_field,_measurement"]
        span = f"{utc(-table)},{utc(1e6)}"
        lines += [f",,{table},{span},{utc(row[0])},{row[1 + table]},{name},tank" for row in s.rows] + [""]
    return export(*lines)


def historian(s, form="%d.%m.%Y %H:%M:%S.%f", order=1):
    readings = [(t, tag, v) for t, x, u in s.rows for tag, v in (("Plant/level", x), ("Plant/pump", u), ("Air", 1.5))]
    rows = (f"{tag};{stamp(t, form)};{str(v).replace('.', ',')};Good" for t, tag, v in readings[::order])
    return export("TagName;DateTime;Value;Quality", *rows)


def numbered_tags(s):
    rows = (f"{t},{tag},{v}" for t, x, u in s.rows for tag, v in ((1, x), (2, u)))
    return export("time,id,y", *rows, outputs="1", inputs="2", tag="id", value="y")


def a_clock_for_each_tag(s):
    changes = [f"{stamp(t)},{u}" for t, u in s.changes] + [","] * len(s.rows)
    rows = (f"{change},{stamp(t)},{x}" for change, (t, x, _) in zip(changes, s.rows, strict=False))
    return export("Timestamp,pump,Timestamp,level", *rows)


def a_clock_after_each_tag(s):
    return export("level,level time,pump,pump time", *(f"{x},{t},{u},{t + s.dt / 8}" for t, x, u in s.rows))


def a_file_for_each_tag(s):
    level = export("timestamp,value", *(f"{stamp(t)},{x}" for t, x, _ in s.rows), name="level.csv")
    pump = export("timestamp,value", *(f"{stamp(t)},{u}" for t, u in s.changes), name="pump.csv")
    return Export(pump.files | level.files)


def a_file_for_each_column(s):
    return Export({f"{i}.csv": s.frame[["time", name]].to_csv(index=False) for i, name in enumerate(["level", "pump"])})


def labelled_lines(s):
    pump = (f"pump: {50 + t:.3f} {u}" for t, u in s.changes + [s.rows[-1][::2]] * (len(s.changes) == 1))
    return export(*pump, *(f"{50 + t:.3f} {x}" for t, x, _ in s.rows), outputs=2)


def plotter(s):
    return export("Booting v2", *(f"level:{x},pump:{u}" for _, x, u in s.rows), dt=s.dt)


def monitor(s):
    return export(*(f"{stamp(t, '%H:%M:%S.%f')} -> Level: {x} cm Pump = {u} %" for t, x, u in s.rows))


def a_pair_on_each_line(s):
    return export(
        *(f"millis: {1000 * t:.0f}\nWater level: {x}\npump: {u}\n" for t, x, u in s.rows), outputs="water level"
    )


def monitor_of_plain_rows(s):
    return export(*(f"{stamp(t, '%H:%M:%S.%f')} -> {x},{u}" for t, x, u in s.rows), outputs=2, inputs=3)


def json_lines(s):
    return export(*(json.dumps({"time": t, "tank": {"level": x}, "pump": u}) for t, x, u in s.rows), '{"time": 9')


def json_tags(s):
    readings = [{"ts": utc(t), "topic": k, "value": v} for t, x, u in s.rows for k, v in (("level", x), ("pump", u))]
    return export(json.dumps(readings, indent=1))


def json_under_a_key(s):
    return export(json.dumps({"id": 7, "crew": ["A", "B"], "shot": {"samples": s.frame.to_dict("records")}}))


def json_of_pandas(s):
    milliseconds = (1_686_787_080_000 + 1000 * s.frame.time).round().astype(int)
    return export(s.frame.drop(columns="time").set_index(milliseconds).to_json())


def rows_end_in_a_mark(s):
    return export("%Rig 4", "%time,level,pump", "%[s],[m],[V]", *(f"{t},{x},{u};" for t, x, u in s.rows))


def names_after_tabs(s):
    return export("\t\ttime\tlevel\tpump", *(f"{t}\t{x}\t{u}" for t, x, u in s.rows))


def zone_names(s):
    return export("When,level,pump", *(f"{stamp(t, '%d-%b-%y %I:%M:%S.%f %p')} CDT,{x},{u}" for t, x, u in s.rows))


def unix_seconds_without_names(s):
    return export(*(f"{1_686_787_080 + t:.2f} {x} {u}" for t, x, u in s.rows), outputs=2, inputs=3)


def packed(s, module):
    return Export({"log.csv.gz": module.compress(s.frame.to_csv(index=False).encode())})


def mat_vectors(s, **options):
    return Export({"log.mat": mat({"t": s.frame.time.to_numpy(), "level": s.level, "pump": s.pump}, **options)})


def mat_struct(s):
    run = {"data": np.column_stack([s.level, s.pump]), "Ts": s.dt, "note": "step test"}
    return Export({"log.mat": mat({"run": run, "other": np.ones(500)})}, {"outputs": "data 1", "inputs": "run.data(2)"})


def mat_big_endian(s):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(name, values):
        parts = [(6, struct.pack(">II", 6, 0)), (5, struct.pack(">ii", len(values), 1)), (1, name)]
        return element(14, b"".join(element(*part) for part in [*parts, (9, np.array(values, ">f8").tobytes())]))

    body = variable(b"level", s.level) + variable(b"pump", s.pump) + variable(b"fs", [1 / s.dt])
    return Export({"log.mat": b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + body})


def long_frame(s):
    return s.frame.melt("time", var_name="tag")


def long_workbook(s):
    long_frame(s).to_excel(held := io.BytesIO(), index=False)
    return Export({"log.xlsx": held.getvalue()})


_PLAIN = [
    *(event_rows, step_clock_first, step_seconds_first, several_durations, durations_in_days, day_numbers),
    *(
        scope,
        scope_with_one_clock,
        day_numbers_beside_fractions,
        tags_with_attributes,
        four_header_lines,
        labview,
        stated_rate,
        stated_period,
        short_rows,
        changes_in_the_last_column,
    ),
    *(units_after_commas, units_after_bare_commas),
    *(home_automation, influx, historian, numbered_tags, long_workbook),
    *(a_clock_for_each_tag, a_clock_after_each_tag, a_file_for_each_tag, a_file_for_each_column),
    *(labelled_lines, plotter, monitor, a_pair_on_each_line, monitor_of_plain_rows, json_lines, json_tags),
    *(json_under_a_key, json_of_pandas, rows_end_in_a_mark, names_after_tabs, zone_names, unix_seconds_without_names),
    *(mat_vectors, mat_struct, mat_big_endian),
]
LAYOUTS = {layout.__name__: layout for layout in _PLAIN} | {
    "labview_without_times": lambda s: labview(s, times="No", mark=","),
    "labview_in_segments": lambda s: labview(s, segment=5),
    "historian_newest_first": lambda s: historian(s, order=-1),
    "historian_without_dates": lambda s: historian(s, form="%H:%M:%S.%f"),
    "long_parquet": lambda s: Export({"log.parquet": long_frame(s).to_parquet()}),
    "gzip": lambda s: packed(s, gzip),
    "bzip2": lambda s: packed(s, bz2),
    "xz": lambda s: packed(s, lzma),
    "zip": lambda s: Export({"log.zip": zipped({"a/": "", "a/log.csv": s.frame.to_csv(), "__MACOSX/._log.csv": "?"})}),
    "mat_4": lambda s: mat_vectors(s, format="4"),
    "mat_7": lambda s: mat_vectors(s, do_compression=True, oned_as="column"),
}

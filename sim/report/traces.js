// Draws the traces on canvases that share one time window. Users' text enters only through textContent and fillText.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const LEFT = 64, RIGHT = 12, AXIS = 20, MIN_TICKS = 5;
const SHADES = ["#a6cee3", "#b2df8a", "#fdbf6f", "#cab2d6", "#ffed6f", "#8dd3c7", "#fccde5", "#d9d9d9"];
const UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
const [unitSeconds, unitName] = UNITS.find(([size]) => data.ticks * data.dt >= 5 * size) ?? [1, "s"];
const perTick = data.dt / unitSeconds;
const view = { from: 0, to: data.ticks, cursor: null, anchor: null };
const shades = new Map();
let runs = [], panels = [];

const byId = (id) => document.getElementById(id);
const short = (value, digits = 5) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "–");
const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
const visible = () => runs.filter((run) => data.shown[run.index]);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function roundValues(low, high, wanted) {
  const rough = (high - low) / wanted, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// Row t covers the time from t to t + 1: held values are flat across it, and measured ones stand at its end.
function stroke(pen, values, held, toX, toY) {
  const last = Math.min(values.length - 1, Math.ceil(view.to / data.stride));
  let drawing = false;
  pen.beginPath();
  for (let i = Math.max(0, Math.floor(view.from / data.stride) - 1); i <= last; i++) {
    if (!Number.isFinite(values[i])) { drawing = false; continue; }
    const t = i * data.stride, y = toY(values[i]);
    pen[drawing ? "lineTo" : "moveTo"](toX(held ? t : t + 1), y);
    if (held) pen.lineTo(toX(t + data.stride), y);
    drawing = true;
  }
  pen.stroke();
}

function extent(series, limits) {
  let low = Infinity, high = -Infinity;
  for (const values of series) {
    for (const value of values.subarray(Math.floor(view.from / data.stride), Math.ceil(view.to / data.stride))) {
      if (Number.isFinite(value)) { low = Math.min(low, value); high = Math.max(high, value); }
    }
  }
  if (low > high) return [0, 1];
  const whole = view.to - view.from === data.ticks;
  const near = limits.filter((limit) => whole || Math.max(low - limit, limit - high) < high - low);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const margin = 0.06 * (high - low) || 0.01 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

const ofRuns = (key, i) => visible().map((run) => [run[key][i], data.colours[run.index]]);

// Each line is its values and its colour. `limits` are numbers, and `moving` limits are values for each tick.
function linePanel(title, lines, { height = 140, held = false, setpoints = [], limits = [], moving = [] } = {}) {
  const draw = (pen, toX, width, height) => {
    const [low, high] = extent([...lines.map(([values]) => values), ...setpoints, ...moving], limits);
    const bottom = height - AXIS, toY = (value) => bottom * (high - value) / (high - low);
    pen.textAlign = "right";
    for (const value of roundValues(low, high, 5)) {
      Object.assign(pen, { fillStyle: "#eceef1" }).fillRect(LEFT, toY(value), width - LEFT - RIGHT, 1);
      Object.assign(pen, { fillStyle: "#59616b" }).fillText(short(value, 7), LEFT - 6, Math.max(6, toY(value)));
    }
    pen.textAlign = "center";
    for (const time of roundValues(view.from * perTick, view.to * perTick, width / 90)) {
      const x = toX(time / perTick);
      Object.assign(pen, { fillStyle: "#eceef1" }).fillRect(x, 0, 1, bottom);
      Object.assign(pen, { fillStyle: "#59616b" }).fillText(`${short(time, 8)} ${unitName}`, Math.min(x, width - 22), bottom + 10);
    }
    pen.beginPath();
    pen.rect(LEFT, 0, width - LEFT - RIGHT, bottom);
    pen.clip();
    pen.fillStyle = "rgba(200, 30, 30, 0.10)";
    for (const [start, end] of visible().flatMap((run) => run.status)) {
      pen.fillRect(toX(start), 0, Math.max(1, toX(end) - toX(start)), bottom);
    }
    pen.lineWidth = 1.3;
    for (const [values, colour] of lines) {
      pen.strokeStyle = colour;
      stroke(pen, values, held, toX, toY);
    }
    Object.assign(pen, { strokeStyle: "#111" }).setLineDash([6, 4]);
    for (const setpoint of setpoints) stroke(pen, setpoint, true, toX, toY);
    Object.assign(pen, { strokeStyle: "#c81e1e" }).setLineDash([2, 3]);
    for (const limit of limits) pen.stroke(new Path2D(`M${LEFT} ${toY(limit).toFixed(1)}H${width}`));
    for (const limit of moving) stroke(pen, limit, true, toX, toY);
  };
  const read = (tick) => lines.map(([values, colour]) => [short(values[Math.floor(tick / data.stride)]), colour]);
  return { title, height, draw, read };
}

function stripPanel(title, spans, shade) {
  const draw = (pen, toX, width, height) => {
    pen.textAlign = "center";
    for (const [start, end, label] of spans) {
      if (end <= view.from || start >= view.to) continue;
      const left = toX(Math.max(start, view.from)), size = toX(Math.min(end, view.to)) - left;
      Object.assign(pen, { fillStyle: shade(label) }).fillRect(left, 0, Math.max(1, size), height);
      pen.fillStyle = "#1c2127";
      if (pen.measureText(label).width < size - 4) pen.fillText(label, left + size / 2, height / 2 + 1);
    }
  };
  const read = (tick) => [[spans.find(([start, end]) => start <= tick && tick < end)?.[2] ?? "", "inherit"]];
  return spans.length ? [{ title, height: 18, draw, read }] : [];
}

function labelShade(label) {
  if (!shades.has(label)) shades.set(label, SHADES[shades.size % SHADES.length]);
  return shades.get(label);
}

function build() {
  const lines = ["x", "setpoint", "u", "cost"];
  runs = (data.seeds[byId("seed").selectedIndex]?.runs ?? []).flatMap((run, index) =>
    run ? [{ ...run, index, ...Object.fromEntries(lines.map((key) => [key, run[key].map(unpack)])) }] : []);
  panels = [
    ...data.outputs.map(({ name, limits, moving }, i) => linePanel(name, ofRuns("x", i), {
      height: 190, limits, moving: moving.map(unpack), setpoints: runs.slice(0, 1).map((run) => run.setpoint[i]),
    })),
    ...data.inputs.map(({ name, limits }, i) => linePanel(name, ofRuns("u", i), { held: true, limits })),
    ...data.prices.map(({ name, values }) => linePanel(name, [[unpack(values), "#111"]], { height: 100, held: true })),
    ...stripPanel("Signal", runs[0]?.signal ?? [], labelShade),
    ...visible().flatMap((run) => [
      ...stripPanel(`Regime, ${data.names[run.index]}`, run.regime, (regime) => SHADES[regime % SHADES.length]),
      ...stripPanel(`Status, ${data.names[run.index]}`, run.status, () => "#ee9b9b"),
    ]),
    linePanel("Cost so far", ofRuns("cost", 0)),
  ];
  byId("panels").replaceChildren();
  for (const panel of panels) {
    const caption = add(byId("panels"), "div", { className: "caption" });
    add(caption, "b", { textContent: panel.title });
    panel.readout = add(caption, "span", { className: "readout" });
    panel.canvas = add(byId("panels"), "canvas", { role: "img", ariaLabel: panel.title });
    panel.canvas.style.height = `${panel.height}px`;
    listen(panel.canvas);
  }
  paint();
}

function paint() {
  for (const { canvas, height, draw, read, readout } of panels) {
    const width = Math.max(canvas.clientWidth, 200), pen = canvas.getContext("2d");
    const toX = (tick) => LEFT + (width - LEFT - RIGHT) * (tick - view.from) / (view.to - view.from);
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" }).scale(devicePixelRatio, devicePixelRatio);
    draw(pen, toX, width, height);
    readout.replaceChildren();
    if (view.cursor === null) continue;
    pen.fillStyle = view.anchor === null ? "#59616b" : "rgba(0, 114, 178, 0.15)";
    pen.fillRect(toX(view.cursor), 0, view.anchor === null ? 1 : toX(view.anchor) - toX(view.cursor), height);
    for (const [textContent, colour] of read(Math.min(Math.floor(view.cursor), data.ticks - 1))) {
      add(readout, "span", { textContent }).style.color = colour;
    }
  }
  const times = view.cursor === null ? [view.from, view.to] : [Math.ceil(view.cursor)];
  byId("window").textContent = `${times.map((tick) => short(tick * perTick)).join(" to ")} ${unitName}`;
}

function show(middle, length) {
  length = Math.round(Math.min(data.ticks, Math.max(MIN_TICKS, length)));
  view.from = Math.round(Math.min(data.ticks - length, Math.max(0, middle - length / 2)));
  view.to = view.from + length;
  paint();
}

function listen(canvas) {
  const tickAt = (event) => {
    const share = (event.offsetX - LEFT) / (canvas.clientWidth - LEFT - RIGHT);
    return view.from + (view.to - view.from) * Math.min(1, Math.max(0, share));
  };
  canvas.onpointerdown = (event) => { canvas.setPointerCapture(event.pointerId); view.anchor = tickAt(event); };
  canvas.onpointermove = (event) => { view.cursor = tickAt(event); paint(); };
  canvas.onpointerleave = () => { view.cursor = view.anchor = null; paint(); };
  canvas.ondblclick = () => show(0, data.ticks);
  canvas.onpointerup = (event) => {
    const end = tickAt(event), start = view.anchor ?? end, length = Math.abs(end - start);
    view.cursor = view.anchor = null;
    if (length > 0.005 * (view.to - view.from)) show((start + end) / 2, length);
  };
}

const MOVES = { earlier: [-0.5, 1], later: [0.5, 1], "zoom-in": [0, 0.5], "zoom-out": [0, 2], reset: [0, Infinity] };
for (const [id, [shift, scale]] of Object.entries(MOVES)) {
  byId(id).onclick = () => show((view.from + view.to) / 2 + shift * (view.to - view.from), scale * (view.to - view.from));
}
data.names.forEach((name, index) => {
  const label = add(byId("legend"), "label");
  const onchange = (event) => { data.shown[index] = event.target.checked; build(); };
  add(label, "input", { type: "checkbox", checked: data.shown[index], onchange });
  add(label, "span", { className: "key" }).style.background = data.colours[index];
  label.append(name);
});
for (const { seed } of data.seeds) add(byId("seed"), "option", { textContent: seed });
byId("seed").onchange = build;
addEventListener("resize", paint);
matchMedia("print").addEventListener("change", paint);
build();

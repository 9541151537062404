// Turns the numbers of a night into Plotly's traces and layout: panels that share one time axis.

import { COLOURS, FONT, axis, plain } from "./shared.js";

const SIDEREAL_PER_SOLAR = 1.00273791;
const FLAGGED = "#d55e00", MANUAL = "#7b2d8e";
const SMOOTH_ROWS = 11;
const WATERFALL_PX = 400, PANEL_PX = 86, BETWEEN_PX = 26;
const PANELS = [
  ["Temp. (K)", { ambient_temperature_k: "ambient", rack_temperature_k: "rack", frontend_temperature_k: "front end", receiver_temperature_k: "receiver" }],
  ["Humidity (%)", { ambient_humidity_percent: "humidity" }],
  ["ADC", { adcmax: "largest", adcmin: "smallest" }],
  ["Drops", { data_drops: "data drops" }],
  ["Altitude (°)", { sun_alt_deg: "Sun", moon_alt_deg: "Moon" }],
];

// Plotly would read a number as local time, so it is given text.
export const toText = (seconds) => new Date(Math.round(seconds * 1000)).toISOString().slice(0, -1);
export const toSeconds = (text) => {
  const [date, time = "00:00"] = String(text).split(/[ T]/);
  return Date.parse(`${date}T${time.length === 2 ? `${time}:00` : time}Z`) / 1000;
};

function quantile(values, share) {
  const sorted = Float32Array.from(values.filter(Number.isFinite)).sort();
  return sorted.length ? sorted[Math.floor(share * (sorted.length - 1))] : NaN;
}

function waterfallRows(waterfall, asDeparture) {
  const bytes = Uint8Array.from(atob(waterfall.values), (character) => character.charCodeAt(0));
  const values = new Float32Array(bytes.buffer), width = waterfall.time_edges_s.length - 1;
  const rows = [];
  for (let start = 0; start < values.length; start += width) {
    const row = values.subarray(start, start + width), level = asDeparture ? quantile(row, 0.5) : 0;
    rows.push(Array.from(row, (value) => value - level));
  }
  return rows;
}

// The sky drifts through a night, but smoothly in frequency. Interference does not.
function removeSmoothPart(rows) {
  const size = Math.min(SMOOTH_ROWS, rows.length), nBlocks = Math.floor(rows.length / size);
  rows[0].forEach((_, column) => {
    const values = rows.map((row) => row[column]);
    const levels = Array.from({ length: nBlocks }, (_, block) => quantile(values.slice(block * size, (block + 1) * size), 0.5));
    values.forEach((value, index) => {
      const place = (index - (size - 1) / 2) / size, block = Math.max(0, Math.min(Math.floor(place), nBlocks - 2));
      const slope = nBlocks > 1 ? levels[block + 1] - levels[block] : 0;
      rows[index][column] = value - levels[block] - slope * (place - block);
    });
  });
}

function waterfallTrace(waterfall, choices, height) {
  const asDeparture = choices.colour !== "value" && waterfall.time_edges_s.length > 2;
  const rows = waterfallRows(waterfall, asDeparture);
  if (asDeparture && choices.colour === "narrow") removeSmoothPart(rows);
  const sample = rows.filter((_, index) => index % Math.ceil(rows.length / 60) === 0).flat();
  // Not the very largest, or one bright transmitter would wash out all else.
  const limit = quantile(sample.map(Math.abs), 0.9) * 2 || 1;
  const [zmin, zmax] = asDeparture ? [-limit, limit] : [quantile(sample, 0.01), quantile(sample, 0.99)];
  const name = plain(asDeparture ? `${waterfall.quantity} less its usual level` : waterfall.quantity);
  return {
    type: "heatmap", x: waterfall.time_edges_s.map(toText), y: waterfall.freq_edges_mhz, z: rows, zmin, zmax,
    colorscale: asDeparture ? [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]] : "Viridis",
    hoverongaps: false,
    hovertemplate: `%{x|%Y-%m-%d %H:%M:%S}<br>%{y:.4f} MHz<br>${name}: %{z:.4g}<extra></extra>`,
    colorbar: { title: { text: name, side: "right" }, thickness: 10, xpad: 4, y: 1, yanchor: "top", len: WATERFALL_PX / height, outlinewidth: 0 },
  };
}

// The top axis has the times of the bottom one, with its ticks at round sidereal times.
function siderealTicks(readings, [start, end], most) {
  const first = (readings.lst_hours ?? []).findIndex(Number.isFinite);
  if (first < 0) return { tickvals: [], ticktext: [] };
  const hoursAt = (seconds) => readings.lst_hours[first] + ((seconds - readings.time_s[first]) / 3600) * SIDEREAL_PER_SOLAR;
  const rough = (hoursAt(end) - hoursAt(start)) / most;
  const step = [1 / 60, 2 / 60, 5 / 60, 0.25, 0.5, 1, 2, 3, 6, 12].find((one) => one >= rough) ?? 24 * Math.ceil(rough / 24);
  const tickvals = [], ticktext = [];
  for (let count = Math.ceil(hoursAt(start) / step); count * step <= hoursAt(end); count++) {
    const minutes = ((Math.round(count * step * 60) % 1440) + 1440) % 1440;
    tickvals.push(toText(start + ((count * step - hoursAt(start)) * 3600) / SIDEREAL_PER_SOLAR));
    ticktext.push(`${Math.floor(minutes / 60)}h${minutes % 60 ? String(minutes % 60).padStart(2, "0") : ""}`);
  }
  return { tickvals, ticktext };
}

function readingPanels(readings) {
  const x = (readings.time_s ?? []).map(toText), panels = [];
  for (const [title, names] of PANELS) {
    const known = Object.keys(names).filter((name) => readings[name]?.some(Number.isFinite));
    const traces = known.map((name, index) => ({ x, y: readings[name], name: names[name], marker: { size: 3, color: COLOURS[index] } }));
    if (traces.length) panels.push({ title, traces, limits: title.startsWith("Altitude") ? [0] : [] });
  }
  return panels;
}

function filterPanel(filter) {
  const part = (flagged, name, marker) => {
    const chosen = (_, index) => filter.flagged[index] === flagged;
    return { x: filter.time_s.filter(chosen).map(toText), y: filter.statistic.filter(chosen), name: plain(name), marker };
  };
  const limits = Object.entries(filter.limits).map(([name, value]) => `${name} ${value}`).join(", ");
  const traces = [
    part(false, `${filter.name}${limits && ` (${limits})`}: passed`, { size: 3, color: COLOURS[0] }),
    part(true, `flagged by ${filter.name}`, { size: 6, color: FLAGGED, symbol: "x" }),
  ];
  return { title: "Statistic", traces, limits: Object.values(filter.limits) };
}

// What a filter removed, drawn on the waterfall: cycles along its top, channels as lines.
function filterMarks(filter, topMhz) {
  const times = filter.time_s.filter((_, index) => filter.flagged[index]).map(toText);
  const common = { showlegend: false, name: plain(`flagged by ${filter.name}`) };
  return [
    { ...common, x: times, y: times.map(() => topMhz), mode: "markers", cliponaxis: false, marker: { symbol: "triangle-down", size: 9, color: FLAGGED, line: { color: "white", width: 0.5 } } },
    { ...common, x: filter.channels.flatMap(([start, end]) => [toText(start), toText(end), null]), y: filter.channels.flatMap(([, , mhz]) => [mhz, mhz, null]), mode: "lines", line: { color: "rgba(0, 158, 115, 0.45)", width: 1 } },
  ];
}

function manualFlagMarks(flags, [low, high]) {
  return flags.map((flag) => {
    const [left, right] = [flag.start_s, flag.end_s].map(toText);
    const bottom = Math.max(flag.low_mhz ?? low, low), top = Math.min(flag.high_mhz ?? high, high);
    return {
      x: [left, left, right, right, left], y: [bottom, top, top, bottom, bottom], mode: "lines+text",
      text: ["", plain(flag.reason.slice(0, 60))], textposition: "bottom right", textfont: { color: MANUAL },
      fill: "toself", fillcolor: "rgba(123, 45, 142, 0.15)", line: { color: MANUAL, width: 1.5 },
      hoveron: "points", hoverinfo: "name", hoverlabel: { namelength: 200 }, showlegend: false,
      name: plain(`Flagged by ${flag.author || "hand"}: ${flag.reason}`),
    };
  });
}

export function nightPlot(data, choices, region, widthPx) {
  const panels = readingPanels(data.readings);
  if (data.filter?.statistic.some(Number.isFinite)) panels.unshift(filterPanel(data.filter));
  const height = WATERFALL_PX + panels.length * (PANEL_PX + BETWEEN_PX);
  const range = region.times.map(toText), isNarrow = widthPx < 600;
  const layout = {
    font: { ...FONT, size: isNarrow ? 10 : 12 }, height: height + 100, dragmode: choices.drag, hovermode: "closest",
    margin: { t: 44, r: 8, b: 56, l: isNarrow ? 44 : 64 }, showlegend: true, shapes: [],
    xaxis: axis("UTC", { type: "date", range, anchor: panels.length ? `y${panels.length + 1}` : "y", mirror: false }),
    xaxis2: axis("LST", { type: "date", range, overlaying: "x", matches: "x", side: "top", anchor: "y", showgrid: false, mirror: false, ticks: "outside", ...siderealTicks(data.readings, region.times, isNarrow ? 5 : 12) }),
    yaxis: axis("Frequency (MHz)", { range: [...region.band], domain: [1 - WATERFALL_PX / height, 1], showgrid: false }),
  };
  // An axis shows only with a trace, and Plotly selects only where there are markers.
  const unseen = { x: range, y: region.band, mode: "markers", marker: { opacity: 0 }, hoverinfo: "skip", showlegend: false };
  const traces = [unseen, { ...unseen, xaxis: "x2" }];
  if (data.waterfall) traces.push(waterfallTrace(data.waterfall, choices, height));
  if (data.filter) traces.push(...filterMarks(data.filter, region.band[1]));
  traces.push(...manualFlagMarks(data.flags, region.band));

  panels.forEach((panel, index) => {
    const number = index + 2, top = 1 - (WATERFALL_PX + BETWEEN_PX + index * (PANEL_PX + BETWEEN_PX)) / height;
    layout[`yaxis${number}`] = axis(panel.title, { domain: [Math.max(0, top - PANEL_PX / height), top], fixedrange: true, nticks: 4 });
    layout[`legend${number}`] = { orientation: "h", x: 0, y: top, yanchor: "bottom", itemsizing: "constant", bgcolor: "rgba(0,0,0,0)" };
    traces.push(...panel.traces.map((trace) => ({ ...trace, mode: "markers", yaxis: `y${number}`, legend: `legend${number}` })));
    for (const limit of panel.limits) {
      layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, yref: `y${number}`, y0: limit, y1: limit, line: { color: "#7a828c", width: 1, dash: "dash" } });
    }
  });
  for (const [start, end] of (data.waterfall?.gaps_s ?? []).slice(0, 200)) {
    const label = (end - start) / (region.times[1] - region.times[0]) > 0.06 ? { text: "gap", textposition: "top center" } : {};
    layout.shapes.push({ type: "rect", name: "gap", x0: toText(start), x1: toText(end), yref: "paper", y0: 0, y1: 1, fillcolor: "rgba(122, 130, 140, 0.3)", line: { width: 0 }, label });
  }
  return { traces, layout };
}

// The night's page: keeps the zoom and the choices in the address, and asks for their numbers.

import { PLOT_OPTIONS, addQueries, fetchJson, loaded, remember } from "./shared.js";
import { nightPlot, toSeconds, toText } from "./night_plot.js";

const part = (id) => document.getElementById(id);
const card = part("night"), plot = part("plot");
const asked = () => new URLSearchParams(location.search);
const WHOLE = { start: "", end: "", low: "", high: "" };
let data, region, request;

function regionShown() {
  const given = asked(), edges = data.waterfall?.time_edges_s ?? data.readings.time_s ?? [0, 1];
  const band = data.waterfall?.freq_edges_mhz ?? [40, 200];
  return {
    times: [given.get("start") ? toSeconds(given.get("start")) : edges[0], given.get("end") ? toSeconds(given.get("end")) : edges.at(-1)],
    band: [Number(given.get("low") || band[0]), Number(given.get("high") || band.at(-1))],
  };
}

// Whole seconds, rounded outwards.
const wholeSeconds = ([start, end]) => [Math.floor(start), Math.ceil(end)].map((seconds) => toText(seconds).slice(0, 19));

function showCommand(times, band) {
  const [from, to] = wholeSeconds(times);
  const channels = band ? ` --band-mhz ${band.map((mhz) => mhz.toFixed(4)).join(" ")}` : "";
  part("command").textContent = `${card.dataset.command} --from ${from} --to ${to}${channels} --reason 'say why'`;
}

function draw() {
  const choices = { colour: part("colour").value, drag: part("drag").value };
  const { traces, layout } = nightPlot(data, choices, region, plot.clientWidth);
  showCommand(region.times, asked().get("low") ? region.band : null);
  return Plotly.react(plot, traces, layout, { ...PLOT_OPTIONS, doubleClick: false });
}

function offerFilters() {
  const chosen = asked().get("filter");
  part("filter").length = 1;
  for (const name of data.filters) part("filter").add(new Option(name, name, false, name === chosen));
  part("filter").disabled = !data.filters.length;
}

async function load() {
  request?.abort();
  const own = (request = new AbortController());
  card.classList.add("is-loading");
  const given = asked();
  given.set("instrument", card.dataset.instrument);
  try {
    data = await fetchJson(`${card.dataset.source}?${given}`, own.signal);
    region = regionShown();
    offerFilters();
    await draw();
    part("status").textContent = data.waterfall
      ? `A pixel is ${data.waterfall.resolution}. Drag to zoom, and double-click for the whole.`
      : "No spectra are stored for this region.";
    part("queries").replaceChildren();
    addQueries(part("queries"), data.sql);
  } catch (error) {
    if (!own.signal.aborted) part("status").textContent = `The plots could not be loaded: ${error.message}`;
  }
  if (request === own) card.classList.remove("is-loading");
}

function zoomTo(times, band) {
  if (times) {
    const [start, end] = wholeSeconds(times);
    remember({ start, end });
  }
  if (band) remember({ low: band[0].toFixed(5), high: band[1].toFixed(5) });
  load();
}

function showWhole() {
  remember(WHOLE);
  load();
}

const scaled = ([low, high], factor) => [-1, 1].map((side) => (low + high + side * factor * (high - low)) / 2);
const shifted = ([low, high], share) => [low, high].map((edge) => edge + share * (high - low));
const zoomBy = (factor) => zoomTo(scaled(region.times, factor), scaled(region.band, factor));

function onRelayout(change) {
  const has = (name) => Object.keys(change).some((key) => key.startsWith(`${name}.range`));
  const times = (has("xaxis") || has("xaxis2")) && plot.layout.xaxis.range.map(toSeconds);
  const band = has("yaxis") && [...plot.layout.yaxis.range];
  if (times || band) zoomTo(times, band);
}

function onSelected(selection) {
  const times = selection?.range?.x ?? selection?.range?.x2;
  if (!times) return;
  const ordered = (pair) => [Math.min(...pair), Math.max(...pair)];
  // A box in one of the lower panels picks times, at every frequency.
  showCommand(ordered(times.map(toSeconds)), selection.range.y && ordered(selection.range.y));
}

function onKey(event) {
  const pan = { ArrowLeft: [-0.25, 0], ArrowRight: [0.25, 0], ArrowDown: [0, -0.25], ArrowUp: [0, 0.25] }[event.key];
  if (event.ctrlKey || event.metaKey || !region) return;
  if (event.key === "+" || event.key === "=") zoomBy(0.5);
  else if (event.key === "-") zoomBy(2);
  else if (event.key === "0") showWhole();
  else if (pan && event.shiftKey) zoomTo(pan[0] && shifted(region.times, pan[0]), pan[1] && shifted(region.band, pan[1]));
  else return;
  event.preventDefault();
}

for (const name of ["stat", "colour"]) {
  if ([...part(name).options].some((option) => option.value === asked().get(name))) part(name).value = asked().get(name);
}
for (const [name, then] of Object.entries({ stat: load, filter: load, colour: draw })) {
  part(name).addEventListener("change", () => {
    remember({ [name]: part(name).value });
    then();
  });
}
part("drag").addEventListener("change", draw);
part("zoom-in").addEventListener("click", () => zoomBy(0.5));
part("zoom-out").addEventListener("click", () => zoomBy(2));
part("whole").addEventListener("click", showWhole);
plot.addEventListener("keydown", onKey);

await loaded;
await Plotly.newPlot(plot, [], {}, { ...PLOT_OPTIONS, doubleClick: false });
plot.on("plotly_relayout", onRelayout);
plot.on("plotly_selected", onSelected);
plot.on("plotly_doubleclick", showWhole);
await load();

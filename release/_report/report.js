"use strict";
// Text from the archive reaches the page only through textContent and Option.

const KEPT = "#0072b2", DROPPED = "#d55e00", INK = "#1b1f24", GREY = "#7a828c";

function add(parent, name, attributes = {}, text = "") {
  const node = document.createElementNS(parent.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function newSvg(holder, viewBox) {
  holder.innerHTML = "<svg></svg>";
  holder.firstChild.setAttribute("viewBox", viewBox);
  return holder.firstChild;
}

function ticks(low, high) {
  const rough = (high - low) / 6, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push(+(n * step).toPrecision(8));
  return found;
}

function drawAxes(svg, box, freqs, limit) {
  const first = freqs[0] - 0.5, last = freqs.at(-1) + 0.5;
  const x = (mhz) => box.x + (box.width * (mhz - first)) / (last - first);
  const y = (mk) => box.y + (box.height * (1 - mk / limit)) / 2;
  const bottom = box.y + box.height, centred = { "text-anchor": "middle" };
  let marks = "";
  for (const mhz of ticks(first, last)) {
    marks += `M${x(mhz)} ${bottom}v-4M${x(mhz)} ${box.y}v4`;
    add(svg, "text", { x: x(mhz), y: bottom + 14, ...centred }, mhz);
  }
  for (const mk of ticks(-limit, limit)) {
    marks += `M${box.x} ${y(mk)}h4M${box.x + box.width} ${y(mk)}h-4`;
    const place = { x: box.x - 4, y: y(mk) + 3.5, "text-anchor": "end" };
    add(svg, "text", place, String(mk).replace("-", "\u2212"));
  }
  const thin = { fill: "none", stroke: INK, "stroke-width": 0.7 };
  add(svg, "path", { d: `M${box.x} ${y(0)}h${box.width}`, ...thin, stroke: GREY });
  add(svg, "path", { d: marks, ...thin });
  add(svg, "rect", { ...box, ...thin });
  add(svg, "text", { x: box.x + box.width / 2, y: bottom + 30, ...centred }, "Frequency (MHz)");
  const turned = `translate(10 ${y(0)}) rotate(-90)`;
  add(svg, "text", { transform: turned, ...centred }, "Residual (mK)");
  return [x, y];
}

function drawNight(holder, freqs, night) {
  const values = night.residuals.map((count) => (count === null ? null : count * night.step_mk));
  const svg = newSvg(holder, "0 0 340 200");
  svg.setAttribute("font-size", 10);
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", `Residuals of ${night.label}`);
  const limit = 1.12 * Math.max(...values.map(Math.abs)) || 1;
  const [x, y] = drawAxes(svg, { x: 50, y: 6, width: 278, height: 158 }, freqs, limit);
  const d = values.map((mk, i) => {
    if (mk === null) return "";
    const move = i && values[i - 1] !== null ? "L" : "M";
    return `${move}${x(freqs[i]).toFixed(1)} ${y(mk).toFixed(1)}`;
  });
  add(svg, "path", { class: "data", d: d.join(""), fill: "none", stroke: INK });
  for (const i of night.flagged) {
    add(svg, "circle", { cx: x(freqs[i]), cy: y(values[i]), r: 2.4, fill: DROPPED });
  }
}

function drawWaterfall(holder, waterfall) {
  const svg = newSvg(add(holder, "div", { class: "curve" }), "0 0 340 200");
  svg.setAttribute("font-size", 10);
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", waterfall.title);
  const box = { x: 42, y: 6, width: 286, height: 158 }, bottom = box.y + box.height;
  const [start, end] = waterfall.hours, [low, high] = waterfall.band_mhz;
  const centred = { "text-anchor": "middle" };
  add(svg, "rect", { ...box, fill: "#e3e6ea", stroke: INK });
  add(svg, "image", { ...box, href: waterfall.image, preserveAspectRatio: "none" });
  for (const hour of ticks(start, end)) {
    add(svg, "text", { x: box.x + (box.width * (hour - start)) / (end - start), y: bottom + 14, ...centred }, hour);
  }
  for (const mhz of ticks(low, high)) {
    add(svg, "text", { x: box.x - 4, y: bottom + 3 - (box.height * (mhz - low)) / (high - low), "text-anchor": "end" }, mhz);
  }
  add(svg, "text", { x: box.x + box.width / 2, y: bottom + 30, ...centred }, "UTC (h)");
  add(svg, "text", { transform: `translate(10 ${box.y + box.height / 2}) rotate(-90)`, ...centred }, "Frequency (MHz)");
  add(holder, "p", { class: "note" }, `${waterfall.title}. Grey means no data.`);
}

// A cell for each night, taller if it was dropped so that colour is not the only sign.
function drawStrip(holder, nights, choose) {
  const svg = newSvg(holder, `0 0 ${nights.length} 10`);
  svg.setAttribute("preserveAspectRatio", "none");
  const width = nights.length > 200 ? 1 : 0.86;
  for (const [dropped, fill, top] of [[false, KEPT, 4], [true, DROPPED, 0]]) {
    const cells = nights.map((night, i) =>
      (night.status === "dropped") === dropped ? `M${i} ${top}h${width}V7H${i}z` : "");
    add(svg, "path", { d: cells.join(""), fill });
  }
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    choose(Math.floor((nights.length * (event.clientX - box.left)) / box.width));
  });
  return add(svg, "rect", { y: 8, height: 2, width: Math.max(width, nights.length / 300), fill: INK });
}

function startPicker(root) {
  const part = (selector) => root.querySelector(selector);
  const data = JSON.parse(part("script").textContent), nights = data.nights;
  const select = part("select");
  for (const night of nights) {
    select.add(new Option(night.status ? `${night.label}: ${night.status}` : night.label));
  }
  const cursor = drawStrip(part(".strip"), nights, show);
  part(".strip").hidden = !nights[0].status;

  function show(wanted) {
    const index = Math.min(Math.max(wanted, 0), nights.length - 1), night = nights[index];
    select.selectedIndex = index;
    part(".previous").disabled = index === 0;
    part(".next").disabled = index === nights.length - 1;
    cursor.setAttribute("x", index);
    part(".verdict").replaceChildren();
    if (night.status) {
      add(part(".verdict"), "strong", { class: night.status }, `${night.label} was ${night.status}. `);
      part(".verdict").append(night.why);
    }
    part("tbody").replaceChildren();
    for (const [name, finding, removed, link] of night.rows) {
      const row = add(part("tbody"), "tr", removed ? { class: "dropped" } : {});
      add(add(row, "td"), link ? "a" : "span", link ? { href: link } : {}, name);
      add(row, "td", {}, finding);
    }
    part(".waterfalls").replaceChildren();
    part(".waterfalls").hidden = !night.waterfalls;
    for (const waterfall of night.waterfalls ?? []) drawWaterfall(part(".waterfalls"), waterfall);
    part(".night").hidden = !night.residuals;
    if (night.residuals) drawNight(part(".curve"), data.freq_mhz, night);
  }

  select.addEventListener("change", () => show(select.selectedIndex));
  part(".previous").addEventListener("click", () => show(select.selectedIndex - 1));
  part(".next").addEventListener("click", () => show(select.selectedIndex + 1));
  show(nights.findIndex((night) => night.date === data.first));
  part(".live").hidden = false;
}

async function copy(button) {
  const query = button.previousElementSibling;
  getSelection().selectAllChildren(query);
  try {
    await navigator.clipboard.writeText(query.textContent);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy it";
  }
}

document.querySelectorAll(".picker").forEach(startPicker);
for (const button of document.querySelectorAll(".copy")) {
  button.hidden = false;
  button.addEventListener("click", () => copy(button));
}

// The SQL page: Ctrl-Enter, and a quick plot of two columns of the result.

import { COLOURS, FONT, PLOT_OPTIONS, axis, loaded, plain, remember } from "./shared.js";

const part = (id) => document.getElementById(id);

function column(select) {
  const cells = [...part("result").tBodies[0].rows].map((row) => row.cells[select.selectedIndex - 1]);
  return cells.map(({ textContent: text, classList }) => {
    if (!text) return null;
    return classList.contains("number") ? Number(text) : plain(text);
  });
}

function title(select) {
  const unit = select.selectedOptions[0].dataset.unit;
  return unit ? `${select.value} (${unit})` : select.value;
}

function draw() {
  const x = part("x"), y = part("y");
  remember({ x: x.value, y: y.value });
  Plotly.purge(part("plot"));
  if (!x.value || !y.value) return;
  const trace = { x: column(x), y: column(y), mode: "markers", marker: { color: COLOURS[0], size: 5 } };
  const layout = { font: FONT, height: 360, margin: { t: 8, r: 8 }, xaxis: axis(title(x)), yaxis: axis(title(y)) };
  Plotly.newPlot(part("plot"), [trace], layout, PLOT_OPTIONS);
}

part("q").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) part("query").requestSubmit();
});
if (part("plot")) {
  for (const id of ["x", "y"]) part(id).addEventListener("change", draw);
  loaded.then(draw);
}

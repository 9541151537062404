// What every page does: copy buttons, sortable tables, figures, line plots and the arrow keys.

import { COLOURS, FONT, PLOT_OPTIONS, add, addQueries, axis, fetchJson, loaded, plain } from "./shared.js";

async function copy(button) {
  const text = button.previousElementSibling;
  getSelection().selectAllChildren(text);
  try {
    await navigator.clipboard.writeText(text.textContent);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy it";
  }
  setTimeout(() => { button.textContent = "Copy"; }, 3000);
}

function sortKey(cell) {
  const text = cell.textContent.trim();
  return cell.classList.contains("number") && text ? Number(text.replaceAll(",", "")) : text;
}

function sortBy(table, heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  // Empty cells go last, whichever way the rest run.
  rows.sort(([a], [b]) => (a === "") - (b === "") || sign * ((a > b) - (a < b)));
  table.tBodies[0].append(...rows.map(([, row]) => row));
}

function makeSortable(table) {
  for (const heading of table.tHead.rows[0].cells) {
    const name = heading.textContent;
    heading.replaceChildren();
    add(heading, "button", { type: "button" }, name).addEventListener("click", () => sortBy(table, heading));
  }
}

// A figure that the run cannot have is removed, and so is a section that this leaves empty.
async function fillFigure(holder) {
  const section = holder.closest("section");
  try {
    const figure = await fetchJson(holder.dataset.source);
    holder.replaceChildren();
    if (figure) {
      const src = URL.createObjectURL(new Blob([figure.svg], { type: "image/svg+xml" }));
      holder.classList.toggle("is-wide", figure.is_wide);
      add(holder, "img", { src, alt: figure.heading });
      const caption = add(holder, "figcaption");
      const words = add(caption, "p");
      add(words, "strong", {}, `${figure.heading}. `);
      words.append(figure.caption);
      addQueries(caption, figure.sql);
    } else {
      holder.remove();
      section.hidden = !section.querySelector(".card");
    }
  } catch (error) {
    holder.replaceChildren();
    add(holder, "p", { class: "error" }, error.message);
  }
  holder.removeAttribute("data-source");
}

// One at a time, and only as they come near the window, since each takes the server a while.
function fillFiguresWhenNear() {
  let queue = Promise.resolve();
  const watcher = new IntersectionObserver((entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      watcher.unobserve(target);
      queue = queue.then(() => fillFigure(target));
    }
  }, { rootMargin: "600px" });
  document.querySelectorAll(".later").forEach((holder) => watcher.observe(holder));
}

function drawLines(holder) {
  const plot = JSON.parse(holder.firstElementChild.textContent);
  const groups = [...new Set(plot.curves.map((curve) => curve.group || curve.name))];
  const traces = plot.curves.map((curve) => {
    const color = COLOURS[groups.indexOf(curve.group || curve.name) % COLOURS.length];
    const mode = curve.as_points ? "markers" : "lines";
    const look = { line: { color, width: 1.3 }, marker: { color, size: 3, opacity: 0.5 } };
    return { x: curve.x, y: curve.y, name: plain(curve.name), mode, ...look };
  });
  Plotly.newPlot(holder, traces, {
    font: FONT,
    margin: { t: 8, r: 8, b: 40, l: 50 },
    showlegend: traces.length <= 8,
    legend: { orientation: "h", y: 1.02, yanchor: "bottom" },
    xaxis: axis(plot.x_label),
    yaxis: axis(plot.y_label),
  }, PLOT_OPTIONS);
}

document.addEventListener("click", (event) => {
  if (event.target.matches(".copy")) copy(event.target);
});
document.addEventListener("keydown", (event) => {
  const isTaken = event.target.matches("input, select, textarea, .scroll, pre");
  if (isTaken || event.altKey || event.ctrlKey || event.metaKey || event.shiftKey) return;
  const relation = { ArrowLeft: "prev", ArrowRight: "next" }[event.key];
  if (relation) document.querySelector(`a[rel="${relation}"]`)?.click();
});
document.querySelectorAll(".copy").forEach((button) => { button.hidden = false; });
document.querySelectorAll(".sortable").forEach(makeSortable);
fillFiguresWhenNear();
loaded.then(() => document.querySelectorAll(".lines").forEach(drawLines));

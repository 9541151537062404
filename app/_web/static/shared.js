// Text from the archive reaches a page only through textContent, and a plot only through plain().

export const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#1b1f24", "#7a828c"];

export function add(parent, name, attributes = {}, text = "") {
  const node = document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return parent.appendChild(node);
}

// Plotly reads tags, links and %{templates} in its labels.
export function plain(text) {
  return String(text).replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

export async function fetchJson(address, signal) {
  const reply = await fetch(address, { signal });
  const content = await reply.json();
  if (!reply.ok) throw new Error(content.error);
  return content;
}

export function addQueries(parent, queries) {
  const details = add(parent, "details", { class: "sql" });
  add(details, "summary", {}, "SQL");
  for (const query of queries) {
    const holder = add(details, "div", { class: "query" });
    add(holder, "pre", {}, `${query};`);
    add(holder, "button", { type: "button", class: "copy" }, "Copy");
    holder.append(" ");
    add(holder, "a", { href: `/sql?${new URLSearchParams({ q: query })}` }, "Open in SQL");
  }
}

// Puts choices in the address, so that it can be shared. An empty value is left out.
export function remember(values) {
  const address = new URL(location);
  for (const [name, value] of Object.entries(values)) {
    if (value) address.searchParams.set(name, value);
    else address.searchParams.delete(name);
  }
  history.replaceState(null, "", address);
}

export const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1b1f24" };
export const PLOT_OPTIONS = { responsive: true, displayModeBar: false, showTips: false };

export function axis(title, more = {}) {
  const frame = { showline: true, mirror: true, linecolor: "#b6bdc6", gridcolor: "#eceff2", zeroline: false };
  return { title: { text: plain(title), standoff: 6 }, automargin: true, ...frame, ...more };
}

// Resolves once the deferred scripts, Plotly among them, have run.
export const loaded = new Promise((resolve) => {
  if (document.readyState === "complete") resolve();
  else addEventListener("load", resolve);
});

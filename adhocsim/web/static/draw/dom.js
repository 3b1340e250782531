// Builds elements. Children become text nodes, so a name is never read as HTML.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child !== false && child != null));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Set text only if it differs, so that a selection survives and a screen reader is not told twice. */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Replace children only if they differ, so that the focus and a click under way survive. */
export function showIfChanged(element, children) {
  const markup = children.map((child) => child.outerHTML).join("");
  if (element.innerHTML === markup) return;
  const focused = [...element.querySelectorAll("button")].indexOf(document.activeElement);
  element.replaceChildren(...children);
  element.querySelectorAll("button")[focused]?.focus({ preventScroll: true });
}

export const options = (names) => names.map((name) => html("option", { value: name }, name));

export const emptyNote = (text) => html("p", { class: "empty" }, text);

/** A legend entry. The stylesheet draws each `shape`. */
export const key = (shape, label, color) =>
  html("span", { class: "key" }, html("i", { class: shape, style: { color } }), label);

/** Columns are headings. One that starts with ">" holds numbers. */
export function table(columns, rows) {
  const align = (i) => ({ class: columns[i].startsWith(">") && "number" });
  const head = columns.map((name, i) => html("th", { scope: "col", ...align(i) }, name.replace(/^>/, "")));
  const body = rows.map((row) =>
    html(
      "tr",
      {},
      row.map((cell, i) => html("td", align(i), cell)),
    ),
  );
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}

let tabGroups = 0;

/** Radio buttons that look like tabs. */
export function tabs(label, names, onChoose) {
  const group = `${label} ${tabGroups++}`;
  const radio = (name, i) =>
    html("input", { type: "radio", name: group, value: name, checked: i === 0, change: () => onChoose(name) });
  const choices = names.map((name, i) => html("label", {}, radio(name, i), html("span", {}, name)));
  return html("div", { class: "tabs", role: "radiogroup", "aria-label": label }, choices);
}

export function onResize(element, redraw) {
  let width = element.clientWidth;
  new ResizeObserver(() => {
    if (element.clientWidth !== width) requestAnimationFrame(redraw);
    width = element.clientWidth;
  }).observe(element);
}

/** Clear a canvas, and return a context that draws in CSS pixels, sharply on any screen. */
export function surface(canvas, width, height) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  canvas.style.height = `${height}px`;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

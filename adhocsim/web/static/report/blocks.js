// One function for each kind of block. It fills `card`, and may add controls to its `heading`.

import { Chart } from "../draw/chart.js";
import { COLOURS, Scale } from "../draw/colours.js";
import { html, key, options, table as tabulate, tabs } from "../draw/dom.js";
import { amount, number, unitOf } from "../draw/format.js";
import { NetworkMap } from "../draw/map.js";
import { Roads } from "../draw/roads.js";
import { TimeSpace } from "../draw/time-space.js";
import { Timeline } from "../draw/timeline.js";

export { message } from "./message.js";

const text = (cell, clock) =>
  typeof cell === "string" ? cell : cell?.time === undefined ? number(cell) : clock(cell.time, { day: true });

export function tiles({ items }, { card }) {
  card.append(...items.map(([label, figure]) => html("p", {}, html("b", {}, text(figure)), " ", label)));
}

export function notes({ items }, { card }) {
  card.append(
    html(
      "ul",
      {},
      items.map((item) => html("li", {}, item)),
    ),
  );
}

export function table({ columns, rows }, { card, clock }) {
  const cells = rows.map((row) => row.map((cell) => text(cell, clock)));
  card.append(html("div", { class: "scrolls", tabindex: 0 }, tabulate(columns, cells)));
}

export function chart({ title, plots, wide }, { card, heading, clock }) {
  const view = new Chart(card, wide ? 300 : 250);
  const show = (plot) =>
    view.draw({ unit: unitOf(plot.variable), ...plot, clock: plot.xLabel ? null : clock, description: title });
  const change = ({ target }) => show(plots[target.selectedIndex]);
  if (plots.length > 1)
    heading.append(html("select", { "aria-label": "Variable", change }, options(plots.map((plot) => plot.variable))));
  show(plots[0]);
}

export function timeline({ clients, rollbacks, from, to }, { card, clock }) {
  const rows = clients.map((name) => ({ name }));
  new Timeline(card).draw({ rows, rollbacks, from, to, clock, whenEmpty: "This run had no clients." });
}

export function roads({ network, quantities, start, step, distrusted }, { card, heading, clock }) {
  const roads = new Roads(network);
  const series = (name, link) => quantities[name][places.get(link.id)];
  const places = new Map(roads.links.map((link, i) => [link.id, i]));
  const scales = new Map(Object.keys(quantities).map((name) => [name, new Scale(name)]));
  for (const [name, scale] of scales) scale.fit(quantities[name].flat());
  const totals = quantities.flow.map((row) => row.reduce((sum, value) => sum + value, 0));
  let link = roads.links[totals.indexOf(totals.reduce((a, b) => Math.max(a, b)))];
  let quantity = Object.keys(quantities)[0];

  const last = quantities.flow[0].length - 1;
  const slider = html("input", {
    type: "range",
    max: last,
    value: last >> 1,
    "aria-label": "Time shown on the map",
    input: showMap,
  });
  const [frame, time, legend, caption] = [html("div"), html("output"), html("div", { class: "legend" }), html("h3")];
  const pick = (picked) => show(quantity, picked ?? link);
  const finder = html("input", { size: 10, input: () => pick(roads.byId.get(finder.value)) });
  heading.append(
    html("label", { class: "row" }, "Link", finder),
    tabs("Quantity", [...scales.keys()], (name) => show(name, link)),
  );
  card.append(frame, html("div", { class: "row slider" }, slider, time), legend, caption);
  const describe = (over) => `${over.id}: ${amount(series(quantity, over)[slider.value], quantity)}`;
  const map = new NetworkMap(frame, roads, { describe, onPick: pick });
  const diagram = new TimeSpace(card);
  const marks = roads.detectors.map((site) => ({
    link: site.link,
    shape: distrusted.includes(site.link) ? "distrusted" : "ok",
  }));
  show(quantity, link);

  function showMap() {
    const scale = scales.get(quantity);
    const colour = (each) => scale.colour(series(quantity, each)[slider.value], each);
    map.show({ colourOf: (id) => colour(roads.byId.get(id)), chosen: link.id, marks });
    time.value = clock(start + slider.value * step, { day: true, seconds: step < 60 });
    legend.replaceChildren(
      scale.legend(),
      key("line", "no data", COLOURS.none),
      marks.length ? key("ok", "detector") : "",
      distrusted.length ? key("distrusted", "distrusted detector") : "",
    );
  }

  function show(name, chosen) {
    if (chosen !== link || document.activeElement !== finder) finder.value = chosen.id;
    [quantity, link] = [name, chosen];
    const route = roads.routeThrough(link);
    caption.textContent = `Along the route from ${route[0].id} to ${route.at(-1).id}`;
    diagram.draw({
      route,
      rows: route.map((each) => series(quantity, each)),
      start,
      step,
      scale: scales.get(quantity),
      clock,
    });
    showMap();
  }
}

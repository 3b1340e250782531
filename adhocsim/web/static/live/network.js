// The map: its values at the time on the slider, the clients' areas, detectors and incidents.

import { CAUSE_COLOURS, COLOURS } from "../draw/colours.js";
import { byId, html, key, say, tabs } from "../draw/dom.js";
import { amount, duration, linkOf, nameRange, quantityOf } from "../draw/format.js";
import { NetworkMap } from "../draw/map.js";
import { call, get } from "./api.js";
import { controlOf } from "./changes.js";
import { refresher } from "./refresh.js";
import { on, set, span, state } from "./state.js";

export const QUANTITIES = ["flow", "speed", "queue"];
const TINTS = { sensor: "#fce3cf", peer: "#d6e9f7", calm: ["#e4e8ed", "#ebe6f3", "#e2eee7", "#f0ecdf"] };
const SOURCES = { measurement: "measured", composite: "simulated", outlook: "outlook, without a simulator" };

const slider = byId("when");
let map = null;
let shown = { quantity: state.quantity, values: {}, sources: {} };
let areas = [];

async function refreshValues() {
  const { roads, quantity, scales } = state;
  if (!roads) return;
  const { present, step } = span();
  const variables = roads.links.map((link) => `${quantity}:${link.id}`);
  const table = await call("POST", "/tables", { variables, start: present + slider.value * step, step });
  if (roads !== state.roads) return;
  shown = { quantity, ...table };
  scales[quantity].fit(Object.values(table.values).flat());
  map.show({ colourOf: (id) => scales[quantity].colour(table.values[`${quantity}:${id}`][0], roads.byId.get(id)) });
  showLegend();
}

/** A client simulates the links whose speed it writes. Clients with the same links share an area. */
async function refreshAreas() {
  if (!state.roads) return;
  const found = new Map();
  for (const { name, variables } of (await get("/processes", { variables: true })).items) {
    const links = variables.filter((variable) => quantityOf(variable) === "speed").map(linkOf);
    const id = JSON.stringify(links);
    if (links.length) found.set(id, { links, clients: [...(found.get(id)?.clients ?? []), name] });
  }
  areas = [...found.values()];
  showAreas();
}

/** The areas that the cascade in the foreground has reached take its colours, and lie on top. */
function showAreas() {
  const causes = new Map(state.cascade.toReversed().map((rollback) => [rollback.process, rollback.cause]));
  const painted = areas.map(({ links, clients }, i) => {
    const cause = causes.get(clients.find((name) => causes.has(name)));
    const label = nameRange(clients) + (cause && areas.length < 4 ? `, rolled back by a ${cause}` : "");
    const tint = TINTS[cause] ?? TINTS.calm[i % TINTS.calm.length];
    return { links, label, cause, tint, colour: CAUSE_COLOURS[cause] ?? COLOURS.muted };
  });
  painted.sort((a, b) => Boolean(a.cause) - Boolean(b.cause));
  map?.show({ areas: painted, covered: new Set(areas.flatMap((area) => area.links)) });
}

function marks() {
  const statuses = new Map(
    state.sensors.flatMap(({ variables, status }) => variables.map((name) => [linkOf(name), status])),
  );
  const detectors = state.roads.detectors.map(({ link }) => {
    const status = statuses.get(link) ?? "silent";
    return { link, shape: status === "ok" || status === "silent" ? status : "distrusted" };
  });
  const incidents = state.inventory.standing.filter(({ variable }) => quantityOf(variable) === "capacity");
  const closures = state.inventory.standing
    .map(({ variable }) => controlOf(variable))
    .filter((c) => c?.kind === "closure");
  const blocked = [...incidents.map(({ variable }) => linkOf(variable)), ...closures.map(({ link }) => link)];
  return [...detectors, ...blocked.map((link) => ({ link, shape: "incident" }))];
}

function showLegend() {
  const names = { ok: "detector", silent: "silent detector", distrusted: "distrusted detector", incident: "incident" };
  const shapes = new Set(marks().map((mark) => mark.shape));
  byId("map-legend").replaceChildren(
    state.scales[shown.quantity].legend(),
    key("line", "no data", COLOURS.none),
    key("block", "clients’ area", TINTS.calm[0]),
    key("dashed", "no client simulates it", COLOURS.muted),
    ...Object.keys(names)
      .filter((shape) => shapes.has(shape))
      .map((shape) => key(shape, names[shape])),
  );
}

function describe({ id }) {
  const variable = `${shown.quantity}:${id}`;
  const source = SOURCES[shown.sources[variable]?.[0]];
  const clients = areas
    .filter((area) => area.links.includes(id))
    .flatMap((area) => area.clients)
    .sort();
  const sensor = state.sensors.find(({ variables }) => variables.some((name) => linkOf(name) === id));
  return [
    `${id}: ${amount(shown.values[variable]?.[0], variable)}${source ? ` (${source})` : ""}`,
    clients.length ? nameRange(clients) : "No client simulates it",
    sensor && `Detector ${sensor.name}: ${sensor.reason ?? sensor.status}`,
  ]
    .filter(Boolean)
    .join("\n");
}

function showTime() {
  const { present, back, ahead, step } = span();
  Object.assign(slider, { min: -back, max: ahead - 1 });
  const offset = slider.value * step;
  const relative = offset > 0 ? `in ${duration(offset)}` : offset < 0 ? `${duration(-offset)} ago` : "now";
  const text = `${state.clock(present + offset, { seconds: step < 60 })}, ${relative}`;
  say(byId("when-text"), text);
  slider.setAttribute("aria-valuetext", text);
  byId("to-now").disabled = !offset;
}

function showSteps() {
  const { interval, horizon } = state.world;
  const counts = [...new Set([1, 2, 5, 10, state.merged])].filter(
    (count) => count === 1 || count * interval <= horizon / 2,
  );
  const choices = counts.sort((a, b) => a - b).map((value) => html("option", { value }, duration(value * interval)));
  byId("merged").replaceChildren(...choices);
  byId("merged").value = state.merged;
}

const valuesSoon = refresher(refreshValues, 250);
function slide() {
  showTime();
  valuesSoon(true);
}

byId("quantities").append(tabs("Quantity", QUANTITIES, (quantity) => set({ quantity, other: null })));
slider.addEventListener("input", slide);
byId("to-now").addEventListener("click", () => {
  slider.value = 0;
  slider.focus();
  slide();
});
byId("merged").addEventListener("change", ({ target }) => {
  slider.value = Math.round((slider.value * state.merged) / target.value);
  set({ merged: +target.value });
});
on(["roads"], showSteps);
on(["merged"], slide);
on(["roads"], () => {
  areas = [];
  map =
    state.roads && new NetworkMap(byId("map"), state.roads, { describe, onPick: (link) => set({ link, other: null }) });
});
on(["link"], () => map?.show({ chosen: state.link.id }));
on(["sensors", "inventory"], () => {
  if (!map) return;
  map.show({ marks: marks() });
  showLegend();
});
on(["cascade"], showAreas);
on(["quantity"], () => valuesSoon(true));
on(["world"], showTime);
on(["world"], valuesSoon);
on(["world"], refresher(refreshAreas, 1000));

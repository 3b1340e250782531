// The map: its values at the time on the slider, jams or the clients' areas, detectors and closures.

import { CAUSE_COLOURS, COLOURS } from "../draw/colours.js";
import { byId, html, key, say, tabs } from "../draw/dom.js";
import { amount, duration, linkOf, nameRange, quantityOf } from "../draw/format.js";
import { NetworkMap } from "../draw/map.js";
import { get } from "./api.js";
import { MOST_JAMS, holds } from "./jams.js";
import { refresher } from "./refresh.js";
import { on, pick, set, span, state } from "./state.js";
import { tableOf } from "./tables.js";
import { roomFrom } from "./views.js";

export const QUANTITIES = ["speed", "flow", "queue"];
const TINTS = { sensor: "#fce3cf", peer: "#d6e9f7", calm: ["#e4e8ed", "#ebe6f3", "#e2eee7", "#f0ecdf"] };
const JAM_TINT = "#f6d3dc";
/** For the slider, the legend and the margins under the map. */
const BELOW_PX = 88;
const SOURCES = { measurement: "measured", composite: "simulated", outlook: "outlook, without a simulator" };

const slider = byId("when");
let map = null;
let shown = { quantity: state.quantity, values: {}, sources: {} };
let areas = [];

async function refreshValues() {
  const { roads, quantity, scales } = state;
  if (!roads) return;
  const { present, step } = span();
  const table = await tableOf(null, { start: present + slider.value * step, step });
  if (roads !== state.roads) return;
  shown = { quantity, ...table };
  scales[quantity].fit(Object.values(table.values).flat());
  map.show({ colourOf: (id) => scales[quantity].colour(table.values[`${quantity}:${id}`][0], roads.byId.get(id)) });
  showMarks();
}

function timeShown() {
  const { present, step } = span();
  return +slider.value ? present + slider.value * step : state.world.now;
}

/** The incidents and closures at the time that is shown. */
const restrictions = () => state.jams?.restrictions.filter((item) => holds(item, timeShown())) ?? [];
const closedLinks = () => restrictions().flatMap(({ link, open_share: open }) => (open ? [] : [link]));

function showJams() {
  const jams = state.jams?.items.slice(0, MOST_JAMS) ?? [];
  map.show({
    covered: null,
    areas: jams.filter((jam) => holds(jam, timeShown())).map(({ links }) => ({ links, tint: JAM_TINT })),
    badges: jams.map((jam, i) => ({ link: jam.worst_link, text: i + 1, filled: jam.state === "present" })),
  });
}

function showMarks() {
  if (!map) return;
  map.show({ marks: marks(), closed: closedLinks() });
  if (state.view === "traffic") showJams();
  showLegend();
}

/** A client simulates the links whose speed it writes. Clients with the same links share an area. */
async function refreshAreas() {
  if (!state.roads || state.view !== "rollbacks") return;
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
  if (state.view !== "rollbacks") return;
  const causes = new Map(state.cascade.toReversed().map((rollback) => [rollback.process, rollback.cause]));
  const painted = areas.map(({ links, clients }, i) => {
    const cause = causes.get(clients.find((name) => causes.has(name)));
    const label = nameRange(clients) + (cause && areas.length < 4 ? `, rolled back by a ${cause}` : "");
    const tint = TINTS[cause] ?? TINTS.calm[i % TINTS.calm.length];
    return { links, label, cause, tint, colour: CAUSE_COLOURS[cause] ?? COLOURS.muted };
  });
  painted.sort((a, b) => Boolean(a.cause) - Boolean(b.cause));
  // What a linked memory simulates is not known here.
  const covered = state.peers.length ? null : new Set(areas.flatMap((area) => area.links));
  map?.show({ areas: painted, covered, badges: [] });
}

function marks() {
  const statuses = new Map(
    state.sensors.flatMap(({ variables, status }) => variables.map((name) => [linkOf(name), status])),
  );
  const detectors = state.roads.detectors.map(({ link }) => {
    const status = statuses.get(link) ?? "ok";
    return { link, shape: status === "ok" || status === "silent" ? status : "distrusted" };
  });
  const narrowed = restrictions().filter((item) => item.open_share);
  return [
    ...detectors.filter(({ shape }) => state.view === "rollbacks" || shape !== "ok"),
    ...narrowed.map(({ link }) => ({ link, shape: "incident" })),
  ];
}

function showLegend() {
  const names = { ok: "detector", silent: "silent detector", distrusted: "distrusted detector", incident: "incident" };
  const shapes = new Set(marks().map((mark) => mark.shape));
  byId("map-legend").replaceChildren(
    state.scales[shown.quantity].legend(),
    key("line", "no data", COLOURS.none),
    ...(state.view === "traffic"
      ? [key("block", "jam", JAM_TINT)]
      : [key("block", "clients’ area", TINTS.calm[0]), key("dashed", "no client simulates it", COLOURS.muted)]),
    ...(closedLinks().length ? [key("closed", "closed")] : []),
    ...Object.keys(names)
      .filter((shape) => shapes.has(shape))
      .map((shape) => key(shape, names[shape])),
  );
}

function describe({ id, name }) {
  const variable = `${shown.quantity}:${id}`;
  const source = SOURCES[shown.sources?.[variable]?.[0]];
  const clients = areas
    .filter((area) => area.links.includes(id))
    .flatMap((area) => area.clients)
    .sort();
  const sensor = state.sensors.find(({ variables }) => variables.some((name) => linkOf(name) === id));
  return [
    name,
    closedLinks().includes(id)
      ? `${id}: closed`
      : `${id}: ${amount(shown.values[variable]?.[0], variable)}${source ? ` (${source})` : ""}`,
    state.view === "rollbacks" && (clients.length ? nameRange(clients) : "No client simulates it"),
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
  const tallest = () => (state.view === "traffic" ? roomFrom(byId("map")) - BELOW_PX : 460);
  map = state.roads && new NetworkMap(byId("map"), state.roads, { describe, tallest, onPick: ({ id }) => pick(id) });
});
on(["around"], () => map.centre(state.around));
on(["link"], () => map?.show({ chosen: state.link.id }));
on(["sensors", "jams"], showMarks);
on(["cascade"], showAreas);
on(["quantity"], () => valuesSoon(true));
on(["world"], showTime);
on(["world"], valuesSoon);
const areasSoon = refresher(refreshAreas, 1000);
on(["world"], areasSoon);
on(["view"], () => {
  map?.fit();
  showMarks();
  showAreas();
  areasSoon(true);
  valuesSoon(true);
});

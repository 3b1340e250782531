// The time-space diagram and travel time of the route through the chosen link.

import { byId, html, say } from "../draw/dom.js";
import { duration, number, plural } from "../draw/format.js";
import { TimeSpace } from "../draw/time-space.js";
import { get } from "./api.js";
import { refresher } from "./refresh.js";
import { on, span, state } from "./state.js";
import { tableOf } from "./tables.js";
import { roomFrom } from "./views.js";

const LONGEST_ROUTE = 150;
/** For the legend and the margins under the diagram. */
const BELOW_PX = 50;

const diagram = new TimeSpace(byId("time-space"));

/** The route, or a sentence on why there is none. */
function findRoute({ roads, link }) {
  const name = byId("destination").value;
  if (!name) return roads.routeThrough(link);
  if (!roads.byId.has(name)) return `There is no link “${name}”.`;
  const route = roads.routeBetween(link, roads.byId.get(name));
  if (!route) return `No route leads from ${link.id} to ${name}.`;
  return route.length > LONGEST_ROUTE ? `That route has over ${LONGEST_ROUTE} links. Choose a nearer end.` : route;
}

async function refresh() {
  const { roads, quantity, scales, clock, world } = state;
  if (!roads) return;
  const route = findRoute(state);
  if (typeof route === "string") {
    byId("travel-time").replaceChildren();
    return diagram.clear(route);
  }
  const { start, step, back, ahead } = span();
  const variables = route.map((link) => `${quantity}:${link.id}`);
  const [table, trip] = await Promise.all([
    tableOf(route, { start, step, steps: back + ahead }),
    get(
      "/travel-time",
      route.map((link) => ["link", link.id]),
    ),
  ]);
  const rows = variables.map((variable) => table.values[variable]);
  scales[quantity].fit(rows.flat());
  const legs = trip.closed ? null : trip.legs;
  showTrip(trip);
  const height = state.view === "traffic" ? roomFrom(byId("time-space")) - BELOW_PX : 0;
  diagram.draw({ route, rows, start, step, clock, scale: scales[quantity], now: world.now, legs, height });
  say(byId("route-title"), `Along the route from ${roads.nameOf(route[0].id)} to ${roads.nameOf(route.at(-1).id)}`);
}

function showTrip({ seconds, low, high, length_m: metres, free_flow_seconds: free, legs, closed }) {
  if (closed) {
    const warning = html("span", { class: "warning" }, `No travel time: ${state.roads.nameOf(closed)} is closed.`);
    return byId("travel-time").replaceChildren(warning);
  }
  const gaps = legs.filter((leg) => leg.free_speed).map((leg) => leg.link);
  const where = gaps.length > 3 ? plural(gaps.length, "link") : gaps.join(", ");
  byId("travel-time").replaceChildren(
    html("b", {}, duration(seconds)),
    ` for ${number(metres / 1000)} km if leaving now`,
    high - low >= 1 ? ` (${duration(low)} to ${duration(high)})` : "",
    html(
      "div",
      { class: "hint" },
      `At free speed it takes ${duration(free)}.`,
      where && ` That speed is assumed on ${where}, for want of a forecast.`,
    ),
  );
}

const soon = refresher(refresh, 600);
byId("destination").addEventListener("input", () => soon(true));
on(["world"], soon);
on(["link", "quantity", "merged", "view"], () => soon(true));

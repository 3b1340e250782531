// What is wrong now and what will be: the jams, and the roads that are closed or narrowed.

import { byId, emptyNote, html, say, showIfChanged } from "../draw/dom.js";
import { duration, number, percent, plural } from "../draw/format.js";
import { get } from "./api.js";
import { refresher } from "./refresh.js";
import { on, pick, set, state, update } from "./state.js";

export const MOST_JAMS = 30;

export const holds = ({ start, end }, time) => (start ?? -Infinity) <= time && time < (end ?? Infinity);
const minutes = (seconds) => duration(60 * Math.round(seconds / 60));
const distance = (metres) =>
  metres < 950 ? `${10 * Math.round(metres / 10)}\u00a0m` : `${number(+(metres / 1000).toFixed(1))}\u00a0km`;
const narrowing = ({ open_share: open }) => (open ? `${percent(1 - open)} blocked` : "Closed");
const unusual = ({ usual_delay_s: seconds }) =>
  `Unusual for this hour${seconds < 60 ? "" : `: normally ${delay(seconds)}`}`;
const tag = (text, kind) => text && html("span", { class: `tag ${kind}` }, text);

/** It is worked out from the speeds of one moment, which says little about a wait that outlasts the horizon. */
function delay(seconds) {
  const { horizon } = state.world;
  return seconds < 30 ? "<1\u00a0min" : seconds > horizon ? `>${minutes(horizon)}` : `+${minutes(seconds)}`;
}

function timing({ state: kind, start, began_earlier: earlier, end }) {
  const { clock, jams, world } = state;
  const from =
    kind === "present"
      ? `Since ${earlier ? "before " : ""}${clock(start)}`
      : start > world.now
        ? `Expected at ${clock(start)}`
        : "Possible now";
  return `${from}, ${end === null ? `still there at ${clock(jams.end)}` : `clears by ${clock(end)}`}`;
}

function jamRow(jam, place) {
  const { street, whereabouts, links, worst, usual, cause } = jam;
  const grows = delay(worst.delay_s) !== delay(jam.delay_s);
  const row = html(
    "button",
    { type: "button", class: `trouble ${jam.state}`, click: () => pick(jam.worst_link, links) },
    html("span", { class: "badge" }, place + 1),
    html("span", { class: "place" }, html("b", {}, street), " ", html("span", { class: "hint" }, whereabouts)),
    html("b", { class: "amount" }, delay(jam.delay_s)),
    html(
      "span",
      { class: "facts" },
      `${distance(jam.length_m)} at ${number(Math.round(jam.speed_kmh))}\u00a0km/h. ${timing(jam)}.`,
      grows && ` Worst at ${state.clock(worst.time)}: ${distance(worst.length_m)}, ${delay(worst.delay_s)}.`,
    ),
    html(
      "span",
      { class: "tags" },
      tag(jam.probability < 1 ? `${percent(jam.probability)} likely` : "Measured", ""),
      usual !== null && tag(usual ? "Usual for this hour" : unusual(jam), usual ? "" : "notable"),
      cause && tag(cause.open_share ? "Behind an incident" : "Behind a closure", "notable"),
      jam.stale && tag("Stale", "notable"),
    ),
  );
  return html("li", {}, row);
}

function restrictionRow(restriction) {
  const { link, street, whereabouts, start, end, open_share: open } = restriction;
  const { clock, world } = state;
  const from = start === null ? "Planned" : `${start > world.now ? "From" : "Since"} ${clock(start)}`;
  const row = html(
    "button",
    { type: "button", class: "trouble restriction", click: () => pick(link, [link]) },
    html("span", { class: "key" }, html("i", { class: open ? "incident" : "closed" })),
    html("span", { class: "place" }, html("b", {}, street), " ", html("span", { class: "hint" }, whereabouts)),
    html("b", { class: "amount" }, narrowing(restriction)),
    html("span", { class: "facts" }, `${from}, ${end === null ? "with no end set" : `until ${clock(end)}`}.`),
  );
  return html("li", {}, row);
}

function figure(value, label, alarming) {
  return html("div", { class: alarming && "alarming" }, html("b", {}, value), html("span", {}, label));
}

function show() {
  const { jams, roads, world } = state;
  if (!jams) return;
  const { items, restrictions, links_known: known } = jams;
  const present = items.filter((jam) => jam.state === "present");
  const coming = items.length - present.length;
  const closed = restrictions.filter((item) => !item.open_share && holds(item, world.now)).length;
  const orUnknown = (text) => (known ? text : "–");
  showIfChanged(byId("figures"), [
    figure(orUnknown(number(present.length)), present.length === 1 ? "jam now" : "jams now", present.length > 0),
    figure(present.length ? delay(present[0].delay_s) : "–", "longest delay", present.length > 0),
    figure(orUnknown(number(coming)), `more in ${minutes(world.horizon)}`, false),
    figure(number(closed), closed === 1 ? "road closed" : "roads closed", closed > 0),
  ]);
  const rows = items.slice(0, MOST_JAMS).map(jamRow);
  const soonest = restrictions.toSorted((a, b) => (a.start ?? -Infinity) - (b.start ?? -Infinity) || 0);
  showIfChanged(byId("restrictions"), soonest.slice(0, MOST_JAMS).map(restrictionRow));
  const calm = known
    ? `No jams now, and none expected until ${state.clock(jams.end)}.`
    : "No speeds yet, so nothing can be said of jams.";
  showIfChanged(byId("jams"), rows.length ? rows : [html("li", {}, emptyNote(calm))]);
  const notes = [
    items.length > MOST_JAMS && `The worst ${MOST_JAMS} are listed.`,
    known > 0 && known < roads.links.length && `${plural(roads.links.length - known, "link")} without a speed.`,
  ];
  say(byId("jams-note"), notes.filter(Boolean).join(" "));
}

/** Until the user picks a link, the chart and the diagram are about the worst jam. */
function followTheWorst() {
  const { jams, roads, link, picked, view } = state;
  const worst = roads?.byId.get(jams?.items[0]?.worst_link);
  if (worst && worst !== link && !picked && view === "traffic") set({ link: worst });
}

async function refresh() {
  const { roads } = state;
  const jams = roads && (await get("/jams"));
  if (roads === state.roads) update({ jams });
}

on(["jams"], show);
on(["jams"], followTheWorst);
on(["world"], refresher(refresh, 700));

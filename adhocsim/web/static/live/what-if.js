// What-ifs: choose a change on a map, see who gains and loses, compare the answers, and apply one.

import { COLOURS } from "../draw/colours.js";
import { byId, html, key, options, say } from "../draw/dom.js";
import { clamp, number } from "../draw/format.js";
import { NetworkMap } from "../draw/map.js";
import { call, get } from "./api.js";
import { CHANGES, RETIME, inWords } from "./changes.js";
import { refresher } from "./refresh.js";
import { on, pick, state, update } from "./state.js";

const WAIT_S = 10;
const MOST_LISTED = 12;
const SAME = [195, 202, 209];
const LOSES = [190, 60, 0];
const GAINS = [0, 95, 170];

const form = byId("what-if");
const { change, size: amount, delay, lasts } = form.elements;
let map = null;
let shown = null;
let wanted = null;

const signed = (value) => `${value > 0 ? "+" : value < 0 ? "−" : ""}${number(Math.abs(value))}`;

function offer() {
  const { roads, link } = state;
  const chosen = change.value;
  change.replaceChildren(
    ...options(Object.keys(CHANGES).filter((name) => name !== RETIME || roads.signals.has(link.target))),
  );
  if ([...change.options].some((option) => option.value === chosen)) change.value = chosen;
  startAfresh();
}

function startAfresh() {
  const { roads, link } = state;
  const { label, usual } = CHANGES[change.value];
  say(byId("what-if-place"), change.value === RETIME ? `at junction ${link.target}` : `on link ${link.id}`);
  say(byId("what-if-amount"), label);
  amount.value = usual(link, roads);
}

/** A signal stands for the junction, and any of its approaches will do to name it. */
function pickSignal(node) {
  pick(state.roads.links.find((link) => link.target === node).id);
  change.value = RETIME;
  startAfresh();
}

function complain(error) {
  byId("what-if-answer").className = "error";
  say(byId("what-if-answer"), error.message);
}

async function ask() {
  const start = state.world.now + 60 * delay.value;
  const when = { ...(+delay.value ? { start } : {}), ...(lasts.value ? { end: start + 60 * lasts.value } : {}) };
  const body = CHANGES[change.value].body(state.link, amount.value);
  const title = `${inWords(body)}${lasts.value ? ` for ${lasts.value} min` : ""}`.slice(0, 200);
  const asked = await call("POST", "/what-ifs", { title, changes: [{ ...body, ...when }] });
  show(asked);
  await follow(asked.id);
}

/** Show a what-if as soon as it has an answer, unless another is wanted by then. */
async function follow(id) {
  wanted = id;
  for (let running = true; running && wanted === id;) {
    const whatIf = await get(`/what-ifs/${id}`, { wait: WAIT_S });
    running = whatIf.state === "running";
    if (wanted === id) show(whatIf);
  }
  rankSoon(true);
}

function show(whatIf) {
  shown = whatIf;
  const answer = byId("what-if-answer");
  answer.className = whatIf.state === "failed" ? "error" : "";
  answer.replaceChildren(
    `${whatIf.title || "This"}: `,
    html("b", {}, whatIf.summary),
    whatIf.state === "done" ? ` until ${state.clock(whatIf.end)}.` : ".",
    ...whatIf.notes.slice(whatIf.state === "failed" ? 1 : 0).map((note) => html("div", { class: "hint" }, note)),
  );
  byId("what-if-apply").hidden = whatIf.state !== "done";
  paint();
}

/** The square root keeps the second rank of changes visible beside the largest. */
function paint() {
  const changes = new Map(shown?.links.map(({ link, delay_veh_h: hours }) => [link, hours?.change ?? 0]));
  const top = [...changes.values()].reduce((most, hours) => Math.max(most, Math.abs(hours)), 0.5);
  const colour = (hours) => {
    const depth = clamp(Math.sqrt(Math.abs(hours) / top), 0, 1);
    return `rgb(${SAME.map((part, c) => Math.round(part + depth * ((hours > 0 ? LOSES : GAINS)[c] - part)))})`;
  };
  map.show({ colourOf: (id) => colour(changes.get(id) ?? 0) });
  const background = `linear-gradient(to right, ${[-1, -0.25, 0, 0.25, 1].map((share) => colour(share * top))})`;
  const ramp = html(
    "span",
    { class: "key" },
    signed(-top),
    html("i", { class: "ramp", style: { background } }),
    signed(top),
  );
  byId("what-if-legend").replaceChildren(
    ...(shown?.state === "done" ? [ramp, html("span", {}, "vehicle-hours of delay on each link")] : []),
    ...(state.roads.signals.size ? [key("silent", "signal", COLOURS.ink)] : []),
  );
}

function describe({ id }) {
  const { delay_veh_h: hours, queue, flow } = shown?.links.find(({ link }) => link === id) ?? {};
  const fromTo = ({ base, changed }) => `${number(base)} → ${number(changed)}`;
  return [
    hours ? `${id}: ${signed(hours.change)} vehicle-hours` : id,
    queue && `longest queue ${fromTo(queue)} vehicles`,
    flow && `flow ${fromTo(flow)} veh/h`,
  ]
    .filter(Boolean)
    .join("\n");
}

let ranked = "";
async function rank() {
  if (!state.roads) return;
  const { items } = await get("/what-ifs");
  const latest = new Set(
    items
      .map(({ id }) => id)
      .sort((a, b) => b - a)
      .slice(0, MOST_LISTED),
  );
  const rows = items
    .filter(({ id }) => latest.has(id))
    .map(({ id, title, summary }) => [id, title || "Untitled", summary]);
  if (ranked === JSON.stringify(rows)) return;
  ranked = JSON.stringify(rows);
  byId("what-if-ranking").replaceChildren(
    ...rows.map(([id, title, summary]) =>
      html("li", {}, html("button", { type: "button", click: () => follow(id).catch(complain) }, title), ` ${summary}`),
    ),
  );
}

async function apply() {
  const { notes } = await call("POST", `/what-ifs/${shown.id}/apply`);
  byId("what-if-apply").hidden = true;
  byId("what-if-answer").append(html("div", {}, ["Applied to the live world.", ...notes].join(" ")));
  update({ inventory: await get("/inventory") });
}

const rankSoon = refresher(rank, 3000);
change.addEventListener("change", startAfresh);
// The link must not move on to another jam while a change to it is being typed.
form.addEventListener("focusin", () => (state.picked = true));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  ask().catch(complain);
});
byId("what-if-apply").addEventListener("click", () => apply().catch(complain));
on(["roads"], () => {
  if (!state.roads) return;
  const onPick = (link) => pick(link.id);
  map = new NetworkMap(byId("what-if-map"), state.roads, { describe, onPick, onPickSignal: pickSignal });
  paint();
});
on(["link"], () => {
  if (!state.roads) return;
  map.show({ chosen: state.link.id });
  offer();
});
on(["world"], rankSoon);

// The form that posts a reading or an incident, the same as a curl command, and the list that takes them back.

import { byId, html, say, tabs } from "../draw/dom.js";
import { amount, plural } from "../draw/format.js";
import { call, get, token, worldUrl } from "./api.js";
import { controlOf, inWords } from "./changes.js";
import { on, state, update } from "./state.js";

const MOST_LISTED = 50;
/** For each kind, its fields as [name, label, a value to start from]. */
const KINDS = {
  reading: [
    ["flow", "flow, veh/h", 500],
    ["speed", "speed, km/h", 20],
    ["density", "density, veh/km", 60],
  ],
  incident: [
    ["lanes_closed", "lanes closed", 1],
    ["capacity_vph", "capacity, veh/h", 600],
  ],
};

const form = byId("inject");
const { target, field, amount: size, delay, lasts } = form.elements;
let kind = "reading";

function request() {
  const { roads, world } = state;
  const start = world.now + 60 * delay.value;
  const when = {
    ...(delay.value || lasts.value ? { start } : {}),
    ...(lasts.value ? { end: start + 60 * lasts.value } : {}),
  };
  if (roads && kind === "incident") return ["/incidents", { link: target.value, [field.value]: +size.value, ...when }];
  return [
    "/measurements",
    { variable: roads ? `${field.value}:${target.value}` : target.value, value: +size.value, ...when },
  ];
}

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function showCurl() {
  const [path, body] = request();
  const lines = [
    `curl ${quoted(worldUrl + path)}`,
    token.get() && '-H "Authorization: Bearer $ADHOCSIM_TOKEN"',
    "-H 'Content-Type: application/json'",
    `-d ${quoted(JSON.stringify(body))}`,
  ];
  say(byId("curl"), lines.filter(Boolean).join(" \\\n  "));
  target.setCustomValidity(state.roads && !state.roads.byId.has(target.value) ? "The network has no such link." : "");
  size.min = state.roads ? 0 : "";
}

/** Make a call that changes the world, and say what came of it. */
async function act(done, method, path, body) {
  const outcome = byId("outcome");
  try {
    const { rollbacks, archived } = await call(method, path, body);
    const effect = archived?.length
      ? "It is too old to roll anything back."
      : rollbacks.length
        ? `It rolled back ${plural(new Set(rollbacks.map((r) => r.process)).size, "client")} at once.`
        : "No client had to roll back.";
    outcome.className = "";
    say(outcome, `${done}. ${effect}`);
    update({ inventory: await get("/inventory") });
  } catch (error) {
    outcome.className = "error";
    say(outcome, error.message);
  }
}

function showStanding() {
  const at = (time) => state.clock(time, { seconds: true });
  const items = state.inventory.standing
    .slice(-MOST_LISTED)
    .reverse()
    .map(({ id, variable, value, start, end }) => {
      const click = () => {
        form.querySelector("button").focus();
        act("Taken back", "DELETE", `/measurements/${id}`);
      };
      const control = controlOf(variable);
      const what = control ? inWords(control) : `${variable} is ${amount(value, variable)}`;
      const [from, to] = control ? [control.start ?? start, control.end ?? null] : [start, end];
      const text = `${what} from ${at(from)}${to === null ? "" : ` to ${at(to)}`}`;
      return html(
        "li",
        {},
        html("span", {}, text),
        html("button", { type: "button", "aria-label": `Take back ${text}`, click }, "Take back"),
      );
    });
  byId("standing").replaceChildren(...items);
}

function chooseField() {
  size.value = KINDS[kind][field.selectedIndex][2];
  if (state.world) showCurl();
}

function chooseKind(name) {
  kind = name;
  field.replaceChildren(...KINDS[kind].map(([value, label]) => html("option", { value }, label)));
  chooseField();
}

byId("kinds").append(tabs("Kind", Object.keys(KINDS), chooseKind));
chooseKind(kind);
field.addEventListener("change", chooseField);
form.addEventListener("input", showCurl);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  act("Injected", "POST", ...request());
});

// The form starts at the first detector, where a reading has most effect, and then follows the user's choice.
let followed = null;
on(["link"], () => {
  const { roads, link } = state;
  say(byId("target-label"), roads ? "Link" : "Variable");
  target.setAttribute("list", roads ? "links" : "variables");
  if (roads && link.id !== followed) target.value = followed ? link.id : (roads.detectors[0]?.link ?? link.id);
  followed = link?.id;
});
on(["world", "link"], showCurl);
on(["inventory"], showStanding);

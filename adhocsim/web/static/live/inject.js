// The form that posts a reading or an incident, the same as a curl command, and the list that takes them back.

import { byId, html, say, tabs } from "../draw/dom.js";
import { amount, plural } from "../draw/format.js";
import { call, get, token, worldUrl } from "./api.js";
import { controlOf, inWords } from "./changes.js";
import { on, state, update } from "./state.js";

const MOST_LISTED = 50;
/** For each kind, its fields as [name, label]. */
const KINDS = {
  reading: [
    ["flow", "flow, veh/h"],
    ["speed", "speed, km/h"],
    ["density", "density, veh/km"],
  ],
  incident: [
    ["lanes_closed", "lanes closed"],
    ["capacity_vph", "capacity, veh/h"],
  ],
};

const form = byId("inject");
const { target, field, amount: size, delay, lasts, endless } = form.elements;
let kind = "reading";

function request() {
  const { roads, world } = state;
  const start = world.now + 60 * delay.value;
  const ends = lasts.value && !endless.checked;
  const when = {
    ...(delay.value || ends ? { start } : {}),
    ...(ends ? { end: start + 60 * lasts.value } : {}),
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
  lasts.disabled = endless.checked;
  byId("curl").hidden = !(target.value && size.value);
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
    .map(({ id, variable, value, start, end, memory }) => {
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
        memory
          ? html("span", { class: "hint" }, `posted at ${memory}`)
          : html("button", { type: "button", "aria-label": `Take back ${text}`, click }, "Take back"),
      );
    });
  byId("standing").replaceChildren(...items);
}

function chooseField() {
  size.value = "";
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

// The form starts empty, so that no stray click changes a live world. It takes a link only from the user.
on(["link"], () => {
  const { roads } = state;
  say(byId("target-label"), roads ? "Link" : "Variable");
  target.setAttribute("list", roads ? "links" : "variables");
});
on(["picked"], () => (target.value = state.link.id));
on(["world", "link"], showCurl);
on(["inventory"], showStanding);

// Connects to the world, keeps the shared state fresh, and connects again whenever the stream is lost.

import { Scale } from "../draw/colours.js";
import { byId, options, say } from "../draw/dom.js";
import { clamp, clockOf, linkOf } from "../draw/format.js";
import { Roads } from "../draw/roads.js";
import "./views.js"; // First, so that the other panels find the page laid out.
import { Outage, Refusal, follow, get, listWorlds, token, worldName } from "./api.js";
import { forgetRollbacks } from "./clients.js";
import "./gridlock.js";
import { showConnection, showWorlds } from "./header.js";
import "./inject.js";
import "./jams.js";
import { QUANTITIES } from "./network.js";
import "./notices.js";
import { EAGER, refresher, sleep, visible } from "./refresh.js";
import "./route.js";
import "./scores.js";
import { set, state, update } from "./state.js";
import "./variable.js";
import "./what-if.js";

const LONGEST_PAUSE_MS = 4000;

// Every panel follows `world`, so any event brings all of them up to date, each at its own pace.
const refreshWorld = refresher(async () => set({ world: await get("") }), 100, EAGER);
const refreshInventory = refresher(async () => update({ inventory: await get("/inventory") }), 1000);
const refreshSensors = refresher(async () => update({ sensors: (await get("/sensors")).items }), 2000);
const refreshFeed = refresher(async () => set({ feed: await get("/feed") }), 500);
const refreshPeers = refresher(async () => update({ peers: (await get("/peers")).items }), 500);
const reload = refresher(load, 500);

function onEvent(kind) {
  if (kind === "settings") reload();
  if (kind === "peer") refreshPeers();
  refreshWorld();
  refreshFeed();
  refreshInventory();
  refreshSensors();
}

/** A document is anything at all, so one that cannot be drawn is simply not a road network. */
function roadsOf(briefing) {
  try {
    return briefing.network.links.length ? new Roads(briefing.network) : null;
  } catch {
    return null;
  }
}

function firstLink(roads, world) {
  const wanted = [state.link?.id, ...world.watch.map(linkOf), roads.detectors[0]?.link];
  return roads.byId.get(wanted.find((id) => roads.byId.has(id))) ?? roads.links[0];
}

let loaded = null;

/** With the same settings as before, the map keeps its zoom and the forms what was typed. */
async function load() {
  const world = await get("");
  const [{ digest }, dated, inventory, sensors, feed, peers] = await Promise.all(
    ["/digest", "/clock", "/inventory", "/sensors", "/feed", "/peers"].map((path) => get(path)),
  );
  const layout = digest === loaded ? {} : layoutOf((await get("/document")).document, world, dated);
  loaded = digest;
  byId("panels").hidden = false;
  set({ ...layout, world, inventory, sensors: sensors.items, feed, peers: peers.items });
  return world;
}

function layoutOf(briefing, world, { origin, timezone }) {
  const roads = roadsOf(briefing);
  const title = typeof briefing?.title === "string" ? briefing.title : `World “${worldName}”`;
  say(byId("title"), title);
  document.title = `${title} · adhocsim`;
  document.body.classList.toggle("has-roads", Boolean(roads));
  byId("links").replaceChildren(...options(roads?.links.map((link) => link.id) ?? []));
  const scales = Object.fromEntries(QUANTITIES.map((quantity) => [quantity, new Scale(quantity)]));
  const link = roads && firstLink(roads, world);
  // A mean over less than a cycle of the signals would show little but their rhythm.
  const merged = clamp(
    Math.round((roads?.longestCycleS ?? 0) / world.interval),
    1,
    Math.ceil(world.horizon / world.interval / 5),
  );
  return { clock: clockOf(origin, timezone), roads, merged, link, scales, jams: null };
}

function askForToken() {
  const form = byId("sign-in");
  say(byId("token-refused"), token.get() ? "The server refused that token." : "");
  byId("panels").hidden = true;
  form.hidden = false;
  byId("token").focus();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      token.set(byId("token").value.trim());
      form.reset();
      form.hidden = true;
      resolve();
    };
  });
}

for (let pause = 250; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
  try {
    await visible();
    showWorlds(await listWorlds());
    forgetRollbacks();
    const world = await load();
    showConnection("open");
    pause = 250;
    await follow(world.last_event, onEvent);
    showConnection(document.hidden ? "connecting" : "lost");
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof Outage)) reportError(error);
    if (error.status === 401) {
      showConnection("locked");
      await askForToken();
      continue;
    }
    showConnection(error.status < 500 ? "refused" : "lost", error.message);
  }
  await sleep(pause * (1 + Math.random() / 2));
}

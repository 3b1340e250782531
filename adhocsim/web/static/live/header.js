// The clock, its controls, and the one word and sentence that say how far to trust the page.

import { byId, html, options, say } from "../draw/dom.js";
import { duration } from "../draw/format.js";
import { call, worldName } from "./api.js";
import { on, state } from "./state.js";

const SPEEDS = [1, 10, 30, 60, 120, 300];
const LEAST_STALE_S = 8;
const REFUSAL_SHOWN_MS = 6000;

let connection = { kind: "connecting" };
let moved = { now: null, speed: null, at: 0 };
let resumeAt = 1;
let refusal = "";

export function showConnection(kind, detail) {
  connection = { kind, detail };
  showStatus();
}

export function showWorlds(names) {
  const select = byId("worlds");
  select.replaceChildren(...options([...new Set([...names, worldName])]));
  select.value = worldName;
  select.hidden = select.length < 2;
}

/** Seconds for which a clock that should be running has not, if that is long enough to worry about. */
function standstill({ speed, clock, interval }) {
  const idle = (performance.now() - moved.at) / 1000;
  const expected = clock === "wall" ? 0 : speed ? (2 * interval) / speed : Infinity;
  return idle > Math.max(LEAST_STALE_S, expected) ? idle : 0;
}

function status() {
  const { world, roads, processes, inventory, clock, feed, peers, warnings } = state;
  if (connection.kind === "connecting") return ["connecting"];
  if (connection.kind === "locked") return ["locked"];
  if (connection.kind === "refused")
    return ["disconnected", `The server says: ${connection.detail}. This page keeps trying.`];
  if (connection.kind === "lost") {
    const shown = world ? ` What you see is as of ${clock(world.now, { seconds: true })}.` : "";
    return ["disconnected", `The server cannot be reached.${shown} This page reconnects by itself.`];
  }
  if (!roads && !processes.length && !inventory.variables.length) {
    return [
      "empty",
      `This world is empty. Give it a scenario with “adhocsim real-world ${location.origin}”, or inject a value.`,
    ];
  }
  if (standstill(world)) {
    return [
      "stale",
      `The clock has stood still for ${duration(standstill(world))}: the scenario is over, or its real-world client has stopped.`,
    ];
  }
  if (feed.state === "stale") {
    const basis = feed.newest === null ? "" : ` What you see rests on the readings up to ${clock(feed.newest)}.`;
    return ["no data", feed.summary + basis];
  }
  if (peers.some((peer) => peer.state !== "linked")) return ["cut off"];
  if (warnings.some(({ kind }) => kind === "cycle")) return ["unsettled"];
  if (processes.some((process) => process.awaited)) return ["settling"];
  return [world.speed === 0 ? "paused" : "live"];
}

function showStatus() {
  const [word, sentence = ""] = status();
  document.body.dataset.state = word;
  say(byId("status"), word[0].toUpperCase() + word.slice(1));
  const banner = byId("banner");
  banner.hidden = !(refusal || sentence);
  // A sentence that counts seconds must not be read out at every tick.
  banner.setAttribute("aria-live", ["stale", "no data"].includes(word) ? "off" : "assertive");
  say(banner, refusal || sentence);
}

function showClock() {
  const { now, speed } = state.world;
  if (now !== moved.now || speed !== moved.speed) moved = { now, speed, at: performance.now() };
  say(byId("clock"), state.clock(now, { seconds: true, day: true }));
  say(byId("seconds"), `t = ${Math.floor(now)} s`);
  say(byId("zone"), state.clock.zone?.(now) ?? "");
  byId("pace").hidden = speed === null;
  say(byId("pause"), speed === 0 ? "Resume" : "Pause");
  resumeAt = speed || resumeAt;
  const select = byId("speed");
  if (select.dataset.shown !== String(resumeAt)) {
    const speeds = [...new Set([...SPEEDS, resumeAt])].sort((a, b) => a - b);
    select.replaceChildren(...speeds.map((value) => html("option", { value }, `${value}×`)));
    select.value = select.dataset.shown = resumeAt;
  }
}

function showAge() {
  const { state: how, age } = state.feed;
  const old = age < 60 ? "under 1 min" : duration(60 * Math.floor(age / 60));
  say(byId("age"), age === null ? (state.sensors.length ? "No readings yet" : "") : `Data ${old} old`);
  byId("age").classList.toggle("late", how === "stale");
}

function askForSpeed(speed) {
  call("PUT", "/clock", { speed }).catch((error) => {
    refusal = `The clock was not changed: ${error.message}`;
    byId("speed").value = resumeAt;
    showStatus();
    setTimeout(() => (refusal = ""), REFUSAL_SHOWN_MS);
  });
}

byId("pause").addEventListener("click", () => askForSpeed(state.world.speed === 0 ? resumeAt : 0));
byId("speed").addEventListener("change", ({ target }) => askForSpeed(+target.value));
byId("worlds").addEventListener(
  "change",
  ({ target }) => (location.search = new URLSearchParams({ world: target.value })),
);
on(["world"], showClock);
on(["feed"], showAge);
on(["world", "processes", "inventory", "feed", "peers", "warnings"], showStatus);
setInterval(showStatus, 1000);

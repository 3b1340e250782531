// The timeline of clients, and whom a cascade is waiting for.

import { byId, say } from "../draw/dom.js";
import { nameRange, plural } from "../draw/format.js";
import { Timeline } from "../draw/timeline.js";
import { get } from "./api.js";
import { EAGER, refresher } from "./refresh.js";
import { on, set, state, update } from "./state.js";

const KEPT = 5000;

const timeline = new Timeline(byId("timeline"), (cascade) => update({ cascade }));
let rollbacks = [];

/** The server may have started afresh, and its ids with it. */
export function forgetRollbacks() {
  rollbacks = [];
}

async function refresh() {
  const known = rollbacks;
  const [processes, news] = await Promise.all([get("/processes"), get("/rollbacks", { after: known.at(-1)?.id ?? 0 })]);
  if (known !== rollbacks) return;
  rollbacks = [...known, ...news.items].slice(-KEPT);
  set({ processes: processes.items });
  draw();
}

function draw() {
  const { processes, world, clock, view } = state;
  if (view !== "rollbacks") return;
  const start = Math.max(world.now - Math.min(world.max_lateness + world.interval, world.horizon), 0);
  const present = new Set(processes.map((process) => process.name));
  const gone = new Set(rollbacks.filter((r) => r.at >= start && !present.has(r.process)).map((r) => r.process));
  const rows = [...processes, ...[...gone].sort().map((name) => ({ name, gone: true }))];
  const whenEmpty = state.roads
    ? `No client has joined. Start them with “adhocsim fleet ${location.origin}”.`
    : "No client has joined.";
  timeline.draw({ rows, rollbacks, from: start, to: world.now + world.horizon, now: world.now, clock, whenEmpty });

  const awaited = processes.filter((process) => process.awaited).map((process) => process.name);
  const total = processes.reduce((sum, process) => sum + process.rollbacks, 0);
  const named = awaited.length > 4 ? nameRange(awaited) : awaited.join(", ");
  byId("settling").classList.toggle("warning", awaited.length > 0);
  say(
    byId("settling"),
    named
      ? `The cascade is waiting for ${named}`
      : `${plural(processes.length, "client")}, ${plural(total, "rollback")}`,
  );
}

on(["view"], draw);
on(["world"], refresher(refresh, 120, EAGER));

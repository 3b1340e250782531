// What is wrong with the system itself: a feed's faults, a cycle that cannot converge, and memories that are cut off.

import { byId, html, showIfChanged } from "../draw/dom.js";
import { nameRange, number } from "../draw/format.js";
import { get } from "./api.js";
import { refresher } from "./refresh.js";
import { on, state, update } from "./state.js";

const MOST_SHOWN = 8;
const CUT_OFF = {
  stale: "Cut off. What it last sent is still in use, and marked stale.",
  lost: "Cut off. Outlooks stand in for what it sent.",
  refused: "Refused:",
};

function sentences() {
  const { feed, warnings, peers, clock, view } = state;
  const cutOff = peers.filter((peer) => peer.state in CUT_OFF);
  return [
    ...warnings.filter(({ kind }) => kind === "cycle" || view === "rollbacks").map(inWords),
    ...cutOff.map(({ name, state: how, reason }) => [`Memory ${name}`, `${CUT_OFF[how]} ${reason ?? ""}`]),
    ...(feed?.faults ?? []).map(({ detail, count, at }) => [
      "Feed",
      `${detail} (${count > 1 ? `${number(count)} times, last ` : ""}at ${clock(at)})`,
    ]),
  ];
}

function inWords({ kind, processes, variables, message }) {
  if (kind !== "cycle") return ["Threshold", `${message}.`];
  const [who, what] = [processes, variables].map((names) => (names.length > 4 ? nameRange(names) : names.join(", ")));
  return ["A cycle cannot converge", `${who} keep rolling each other back over ${what}, so their forecasts disagree.`];
}

function show() {
  if (!state.clock) return;
  const rows = sentences()
    .slice(0, MOST_SHOWN)
    .map(([subject, text]) => html("li", {}, html("b", {}, `${subject}: `), text));
  byId("notices").hidden = !rows.length;
  showIfChanged(byId("notices"), rows);
  const chip = ({ name, state: how }) => html("span", { class: `peer ${how}`, title: `Memory ${name}: ${how}` }, name);
  showIfChanged(byId("peers"), state.peers.map(chip));
}

on(["feed", "warnings", "peers", "view"], show);
on(
  ["world"],
  refresher(async () => update({ warnings: (await get("/warnings")).items }), 1000),
);

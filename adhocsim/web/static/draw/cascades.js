// Which rollbacks belong together, and what each means in words.

import { amount } from "./format.js";

/** Map each rollback's id to its cascade, which is named by when its first ancestor happened. */
export function cascadesOf(rollbacks) {
  const cascade = new Map();
  for (const { id, parent, at } of rollbacks) cascade.set(id, cascade.get(parent) ?? at);
  return cascade;
}

/** A rollback, its ancestors and its children. */
export function lineage(rollback, rollbacks, byId) {
  const kin = new Set(rollbacks.filter(({ parent }) => parent === rollback.id));
  for (let ancestor = rollback; ancestor; ancestor = byId.get(ancestor.parent)) kin.add(ancestor);
  return kin;
}

export function explain(rollback, parent, clock) {
  const { process, variable, cause, rule } = rollback;
  const [was, became, limit] = [rollback.was, rollback.became, rollback.tolerance].map((value) =>
    amount(value, variable),
  );
  const [at, time] = [rollback.at, rollback.time].map((moment) => clock(moment, { seconds: true }));
  const peers = parent ? `its peers, after ${parent.process} rolled back,` : "its peers";
  const source = cause === "sensor" ? "measurements" : peers;
  const from = rollback.origin ? ` It came from the memory ${rollback.origin.memory}.` : "";
  const read = `it had read ${variable} as ${was}, but`;
  const gap = rollback.was == null || rollback.became == null;
  const reason = {
    threshold: `${read} ${source} made it ${became}. Rule: ${gap ? "data appeared or vanished" : `a difference of more than ${limit}`}.`,
    window: `${read} ${source} made it ${became}. Rule: means over a window differ by more than ${limit}.`,
    change: `${read} the detector counted ${became}. Rule: a change in the counts beyond chance, and of more than ${limit}.`,
    refuted: `it had predicted ${variable} at ${was}, but ${became} was measured. Rule: an estimate refuted by more than ${limit}.`,
  }[rule];
  return `At ${at}, ${process} went back to ${time}: ${reason}${from}`;
}

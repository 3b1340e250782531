// The changes that the what-if form offers, and the body that each one posts.

/** Each has the label of its amount, a value to start from, and the body for a link. */
export const CHANGES = {
  "close lanes": {
    label: "Lanes",
    usual: () => 1,
    body: (link, text) => ({ kind: "closure", link: link.id, lanes: +text }),
  },
  "limit capacity": {
    label: "Capacity, veh/h",
    usual: (link) => 600 * link.lanes,
    body: (link, text) => ({ link: link.id, capacity_vph: +text }),
  },
  "change demand": {
    label: "Flow, veh/h",
    usual: (link) => 1000 * link.lanes,
    body: (link, text) => ({ variable: `flow:${link.id}`, value: +text }),
  },
  "meter its end": {
    label: "Rate, veh/h",
    usual: (link) => 600 * link.lanes,
    body: (link, text) => ({ kind: "meter", link: link.id, rate_vph: +text }),
  },
  "set a speed limit": {
    label: "Limit, km/h",
    usual: (link) => 10 * Math.round(0.06 * link.speed_kmh),
    body: (link, text) => ({ kind: "speed_limit", link: link.id, speed_kmh: +text }),
  },
  "divert traffic": {
    label: "Going round, %",
    usual: () => 30,
    body: (link, text) => ({ kind: "diversion", link: link.id, share: text / 100 }),
  },
  "retime the signal": {
    label: "Phases, s",
    usual: (link, roads) => roads.signals.get(link.target).phases_s.join(" "),
    body: (link, text) => ({
      kind: "plan",
      node: link.target,
      phases_s: text
        .trim()
        .split(/[\s,]+/)
        .map(Number),
    }),
  },
};

export const RETIME = "retime the signal";

/** A posted control is a variable that is named by its own JSON. Returns null for any other. */
export function controlOf(variable) {
  try {
    return variable.startsWith("control:") ? JSON.parse(variable.slice("control:".length)) : null;
  } catch {
    return null;
  }
}

/** A change or a control in a few words. */
export function inWords(change) {
  const { link } = change;
  switch (change.kind) {
    case "closure":
      return change.lanes ? `${change.lanes} lane${change.lanes > 1 ? "s" : ""} of ${link} closed` : `${link} closed`;
    case "meter":
      return `${link} metered at ${change.rate_vph} veh/h`;
    case "speed_limit":
      return `${link} limited to ${change.speed_kmh} km/h`;
    case "diversion":
      return `${Math.round(100 * change.share)}% sent round ${link}`;
    case "split":
      return `other turn shares out of ${link}`;
    case "plan":
      return `${change.node} timed ${[change.phases_s].flat().join(", ")} s`;
    default:
      return change.variable
        ? `${change.value} veh/h on ${change.variable.slice("flow:".length)}`
        : `${link} held to ${change.capacity_vph} veh/h`;
  }
}

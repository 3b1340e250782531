// What the panels share, and how they tell each other of a change.

export const state = {
  world: null,
  clock: null,
  roads: null,
  view: null,
  /** As GET /jams, /feed, /peers and /warnings give them. */
  jams: null,
  feed: null,
  peers: [],
  warnings: [],
  processes: [],
  sensors: [],
  /** Stated values in force, and variables that belong to no link. */
  inventory: { standing: [], variables: [] },
  /** The rollbacks of the cascade in the foreground. */
  cascade: [],
  quantity: "speed",
  /** How many of the world's intervals are averaged into one step of the map, the chart and the diagram. */
  merged: 1,
  link: null,
  /** Whether the user chose that link, and the ids of the links that the map should show for it. */
  picked: false,
  around: null,
  /** A variable that is charted in place of the link's. */
  other: null,
  scales: {},
};

const listeners = [];

/** Call `listener` whenever one of these keys of the state is set. */
export function on(keys, listener) {
  listeners.push([keys, listener]);
}

export function set(changes) {
  Object.assign(state, changes);
  for (const [keys, listener] of listeners) if (keys.some((key) => key in changes)) listener();
}

/** Like `set`, but silent about what has not changed. */
export function update(changes) {
  set(
    Object.fromEntries(
      Object.entries(changes).filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(state[key])),
    ),
  );
}

/** The user chooses a link, by its id. */
export function pick(id, around) {
  set({ link: state.roads.byId.get(id), picked: true, other: null, ...(around && { around }) });
}

/** The steps that the memory still holds or forecasts, counted from the present one. */
export function span() {
  const { now, interval, horizon, max_lateness: lateness } = state.world;
  const step = interval * state.merged;
  const present = Math.floor(now / step) * step;
  const back = Math.max(
    Math.min(Math.floor(Math.min(lateness, 2 * horizon) / step) - 1, Math.round(present / step)),
    0,
  );
  const ahead = Math.max(Math.floor((Math.ceil(horizon / interval) * interval) / step), 1);
  return { present, back, ahead, step, start: present - back * step, end: present + ahead * step };
}

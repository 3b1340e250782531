// Calls to the server, and its stream of events.

const SILENCE_MS = 12_000; // The server pings every five seconds.
const PATIENCE_MS = 20_000;
const CROWDED_MS = 2500;
const GIVE_WAY_MS = 1500;

export const worldName = new URLSearchParams(location.search).get("world") || "default";
export const worldsUrl = new URL("v1/worlds", location.href).href;
export const worldUrl = `${worldsUrl}/${encodeURIComponent(worldName)}`;

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
};

/** The server answered, and said no. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** The server did not answer. */
export class Outage extends Error {}

const unreachable = () => Promise.reject(new Outage("The server cannot be reached."));

async function send(url, { method = "GET", body, signal = AbortSignal.timeout(PATIENCE_MS) }) {
  const headers = {};
  if (body) headers["Content-Type"] = "application/json";
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  const response = await fetch(url, { method, headers, signal, body: body && JSON.stringify(body) }).catch(unreachable);
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Refusal(response.status, reply.detail ?? `The server answered ${response.status}.`);
}

let giveWay = () => {};

/** A browser has six connections to a server, for all its windows. A call that waits long may be waiting for ours. */
async function ask(url, how = {}) {
  const waiting = setInterval(() => giveWay(), CROWDED_MS);
  const response = await send(url, how).finally(() => clearInterval(waiting));
  return response.json().catch(unreachable);
}

export const call = (method, path, body) => ask(worldUrl + path, { method, body });
export const get = (path, query) => call("GET", query ? `${path}?${new URLSearchParams(query)}` : path);
export const listWorlds = async () => (await ask(worldsUrl)).items;

/** Report the kind of each event after number `after`, until the stream ends or the tab is hidden. */
export async function follow(after, onEvent) {
  const onField = (name, value) => {
    if (name === "id") after = value;
    if (name === "event") onEvent(value);
  };
  while (!document.hidden && (await stream(after, onField))) {
    await new Promise((resolve) => setTimeout(resolve, GIVE_WAY_MS));
  }
}

/** Returns whether it gave way to other calls. EventSource could not send a token. */
async function stream(after, onField) {
  const stop = new AbortController();
  let watchdog;
  const feed = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => stop.abort(), SILENCE_MS);
  };
  giveWay = () => stop.abort("crowded");
  document.addEventListener("visibilitychange", () => stop.abort("hidden"), { signal: stop.signal });
  try {
    feed();
    const response = await send(`${worldUrl}/events?after=${after}`, { signal: stop.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", chunk; !(chunk = await reader.read().catch(unreachable)).done; feed()) {
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop();
      for (const line of lines) onField(...line.split(":", 2).map((part) => part.trim()));
    }
  } catch (error) {
    if (!["crowded", "hidden"].includes(stop.signal.reason)) throw error;
  } finally {
    clearTimeout(watchdog);
    stop.abort();
  }
  return stop.signal.reason === "crowded";
}

// Calls to the server, and its stream of events.

const SILENCE_MS = 12_000; // The server pings every five seconds.
const PATIENCE_MS = 20_000;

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

const ask = async (url, how = {}) => (await send(url, how)).json().catch(unreachable);

export const call = (method, path, body) => ask(worldUrl + path, { method, body });
export const get = (path, query) => call("GET", query ? `${path}?${new URLSearchParams(query)}` : path);
export const listWorlds = async () => (await ask(worldsUrl)).items;

/** Report the kind of each event after number `after`, until the stream ends. EventSource could not send a token. */
export async function follow(after, onEvent) {
  const stop = new AbortController();
  let watchdog;
  const feed = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => stop.abort(), SILENCE_MS);
  };
  try {
    feed();
    const response = await send(`${worldUrl}/events?after=${after}`, { signal: stop.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", chunk; !(chunk = await reader.read().catch(unreachable)).done; feed()) {
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("event:")) onEvent(line.slice("event:".length).trim());
    }
  } finally {
    clearTimeout(watchdog);
    stop.abort();
  }
}

// A warning above the jams wherever queues wait for one another.

import { byId, html, showIfChanged } from "../draw/dom.js";
import { plural } from "../draw/format.js";
import { get } from "./api.js";
import { refresher } from "./refresh.js";
import { on, state } from "./state.js";

const MOST_NAMED = 4;
/** The server reads every link for an answer, and a gridlock takes minutes to form. */
const REST_MS = 30_000;

function sentence({ start, end, nodes, links }) {
  const places = nodes.slice(0, MOST_NAMED).join(", ") + (nodes.length > MOST_NAMED ? " and more" : "");
  const until = end === null ? "that does not clear" : `to ${state.clock(end)}`;
  return `Gridlock at ${places} from ${state.clock(start)} ${until}, on ${plural(links.length, "link")}.`;
}

async function refresh() {
  const sentences = state.roads ? (await get("/gridlocks")).items.slice(0, MOST_NAMED).map(sentence) : [];
  const lines = sentences.map((text) => html("div", {}, text));
  showIfChanged(byId("gridlocks"), lines);
}

on(["world"], refresher(refresh, REST_MS));

// The values that colour the map and the diagram.

import { call, get } from "./api.js";
import { state } from "./state.js";

/**
 * The chosen quantity along a route, or without one on every link. An operator sees the forecast. The view of rollbacks
 * shows what the memory gives its clients, and the `sources` of that.
 */
export function tableOf(route, span) {
  const { view, quantity, roads } = state;
  if (view === "rollbacks") {
    return call("POST", "/tables", { variables: (route ?? roads.links).map(({ id }) => `${quantity}:${id}`), ...span });
  }
  return get("/colours", [...Object.entries({ quantity, ...span }), ...(route ?? []).map(({ id }) => ["link", id])]);
}

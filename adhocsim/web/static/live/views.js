// The operator's view and the view of rollbacks. They share their panels, and the address says which is shown.

import { byId } from "../draw/dom.js";
import { on, state, update } from "./state.js";

function choose() {
  const view = state.roads && location.hash !== "#rollbacks" ? "traffic" : "rollbacks";
  document.body.dataset.view = view;
  for (const link of byId("views").children) link.ariaCurrent = link.hash === `#${view}` ? "page" : null;
  update({ view, ...(view === "traffic" && { other: null }) });
}

/** The height that the first screen has left, from the top of an element down. */
export const roomFrom = (element) => innerHeight - element.getBoundingClientRect().top - scrollY;

addEventListener("hashchange", choose);
on(["roads"], choose);

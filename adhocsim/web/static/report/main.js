// Draws the blocks that the report's page holds as JSON.

import { byId, html } from "../draw/dom.js";
import { clockOf } from "../draw/format.js";
import * as draw from "./blocks.js";

const { origin, blocks } = JSON.parse(byId("content").textContent);
const clock = clockOf(origin);

// All the cards are placed before any is drawn, because a drawing takes the width that its card ends up with.
const cards = blocks.map(({ kind, title, text, wide }) => {
  const heading = title && html("div", { class: "heading" }, html("h2", {}, title));
  const card = html(
    "section",
    { class: `card ${kind}-card${wide ? " wide" : ""}` },
    heading,
    text && html("p", { class: "hint" }, text),
  );
  document.querySelector("main").append(card);
  return { card, heading };
});
blocks.forEach((block, i) => draw[block.kind](block, { ...cards[i], clock }));

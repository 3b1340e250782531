// One row for each client: how far ahead it is, where it went back to, and who sent it there.

import { cascadesOf, explain, lineage } from "./cascades.js";
import { CAUSE_COLOURS, COLOURS } from "./colours.js";
import { emptyNote, html, key, onResize, say, svg } from "./dom.js";
import { clamp, duration, number, timeTicks } from "./format.js";

const MOST_ROWS = 200;
const MOST_MARKS = 800;
/** A larger cascade is a tangle, so only the ancestors and children of the selected rollback are traced. */
const MOST_TRACED = 30;
const TOP_PX = 20;
const STEPS = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 };

export class Timeline {
  #picked = null;

  /** `onCascade(rollbacks)` hears which cascade is in the foreground. */
  constructor(parent, onCascade = () => {}) {
    this.onCascade = onCascade;
    this.frame = html("div", {
      class: "timeline",
      tabindex: 0,
      role: "group",
      "aria-label": "Rollbacks by client. Arrow keys step through them.",
      // The marks are replaced at every redraw, which may come between the two halves of a click.
      pointerdown: ({ target }) => target.closest("[data-id]") && this.#pick(+target.closest("[data-id]").dataset.id),
      keydown: (event) => {
        if (event.key === "Escape") this.#pick(null);
        if (!(event.key in STEPS)) return;
        event.preventDefault();
        this.#step(STEPS[event.key]);
      },
    });
    this.sentence = html("p", { class: "sentence" });
    const button = (name, text, click) =>
      html("button", { type: "button", "aria-label": name, title: name, click }, text);
    this.latest = button("Follow the latest cascade", "Latest", () => this.#pick(null));
    this.footer = html(
      "div",
      { class: "explanation" },
      this.sentence,
      html(
        "div",
        { class: "row" },
        button("Previous rollback", "‹", () => this.#step(-1)),
        button("Next rollback", "›", () => this.#step(1)),
        this.latest,
      ),
    );
    this.legend = html(
      "div",
      { class: "legend" },
      key("diamond", "rolled back to here by a sensor", CAUSE_COLOURS.sensor),
      key("disc", "by a peer", CAUSE_COLOURS.peer),
      key("told", "when it was told", COLOURS.muted),
      key("arrow", "led to", CAUSE_COLOURS.peer),
    );
    parent.append(this.frame, this.legend, this.footer);
    onResize(this.frame, () => this.spec && this.draw(this.spec));
  }

  /** `rows` are processes, with `ahead_to` if they are running. `now` is absent when the run is over. */
  draw(spec) {
    const { rows, rollbacks, clock, now } = (this.spec = spec);
    this.footer.hidden = this.legend.hidden = !rows.length;
    if (!rows.length) {
      this.frame.replaceChildren(emptyNote(spec.whenEmpty));
      return this.onCascade([]);
    }
    const byId = new Map(rollbacks.map((rollback) => [rollback.id, rollback]));
    const cascades = cascadesOf(rollbacks);
    const picked = byId.get(this.#picked);
    const lead = picked ?? (now == null ? rollbacks[0] : rollbacks.findLast((rollback) => rollback.at >= spec.from));
    const cascade = lead ? rollbacks.filter(({ id }) => cascades.get(id) === cascades.get(lead.id)) : [];
    this.current = picked ?? cascade[0];
    const from = Math.min(spec.from, picked ? picked.time - 60 : Infinity);
    this.frame.replaceChildren(this.#picture({ ...spec, from }, byId, new Set(cascade)));
    this.latest.hidden = !picked || now == null;
    this.sentence.dataset.cause = this.current?.cause ?? "";
    this.sentence.setAttribute("aria-live", picked ? "polite" : "off");
    say(
      this.sentence,
      this.current
        ? explain(this.current, byId.get(this.current.parent), clock)
        : "No rollbacks in this period: all that the clients read has held.",
    );
    this.onCascade(cascade);
  }

  #pick(id) {
    this.#picked = id;
    this.draw(this.spec);
  }

  #step(direction) {
    const { rollbacks } = this.spec;
    const place = this.current ? rollbacks.indexOf(this.current) + direction : Infinity;
    if (rollbacks.length) this.#pick(rollbacks[clamp(place, 0, rollbacks.length - 1)].id);
  }

  #picture({ rows: all, rollbacks, from, to, now, clock }, byId, cascade) {
    const rows = all.slice(0, MOST_ROWS);
    const width = this.frame.clientWidth;
    const left = clamp(14 + 6.5 * Math.max(...rows.map((row) => row.name.length)), 50, Math.min(150, width / 4));
    const right = width - (now == null ? 20 : width < 500 ? 62 : 84);
    const pitch = clamp(Math.floor(300 / rows.length), 14, 30);
    const bottom = TOP_PX + pitch * rows.length;
    const x = (time) => left + clamp((time - from) / (to - from), 0, 1) * (right - left);
    const ys = new Map(rows.map((row, i) => [row.name, TOP_PX + pitch * (i + 0.5)]));
    const at = (rollback) => [x(rollback.time), ys.get(rollback.process)];
    const visible = (rollback) => rollback && ys.has(rollback.process) && Math.max(rollback.at, rollback.time) >= from;
    const shown = [
      ...rollbacks.filter((r) => !cascade.has(r)).slice(-MOST_MARKS),
      ...[...cascade].slice(-MOST_MARKS),
    ].filter(visible);
    const traced = cascade.size > MOST_TRACED ? lineage(this.current, rollbacks, byId) : cascade;
    const fade = (rollback) =>
      [!cascade.has(rollback) && "earlier", !traced.has(rollback) && "untraced"].filter(Boolean).join(" ");
    const hidden = all.length - rows.length;

    return svg(
      "svg",
      { width, height: bottom + (hidden ? 40 : 20), "aria-hidden": true },
      timeTicks(from, to, right - left, clock).map(([time, text]) =>
        svg(
          "g",
          {},
          svg("path", { class: "grid", d: `M${x(time)} ${TOP_PX}V${bottom}` }),
          svg("text", { x: x(time), y: bottom + 15, "text-anchor": "middle" }, text),
        ),
      ),
      rows.map((row) => lane(row, { left, right, y: ys.get(row.name), x, now, pitch })),
      now != null &&
        svg(
          "g",
          { class: "now" },
          svg("path", { d: `M${x(now)} ${TOP_PX - 3}V${bottom}` }),
          svg("text", { x: x(now), y: TOP_PX - 7, "text-anchor": "middle" }, "now"),
          svg("text", { x: right + 6, y: TOP_PX - 7 }, "ahead by"),
        ),
      shown
        .filter((rollback) => visible(byId.get(rollback.parent)))
        .map((rollback) => svg("g", { class: fade(rollback) }, arrow(at(byId.get(rollback.parent)), at(rollback)))),
      shown.map((rollback) =>
        svg("g", { class: fade(rollback) }, mark(rollback, at(rollback), x(rollback.at), rollback === this.current)),
      ),
      hidden > 0 && svg("text", { x: left, y: bottom + 34 }, `and ${number(hidden)} more clients`),
    );
  }
}

function lane({ name, ahead_to: aheadTo, awaited, damped, gone }, { left, right, y, x, now, pitch }) {
  const letters = Math.floor((left - 8) / 6.5);
  const lead = aheadTo - now;
  const state = gone ? "left" : damped ? "damped" : awaited ? "awaited" : lead < 0 ? "behind" : "";
  const [height, end] = [Math.min(pitch - 5, 14), now == null ? right : gone ? left : x(aheadTo)];
  const bar = (start, stop, kind) =>
    stop > start && svg("rect", { class: kind, x: start, y: y - height / 2, width: stop - start, height });
  return svg(
    "g",
    { class: `lane ${state}`, "data-client": name },
    svg("title", {}, name),
    svg(
      "text",
      { x: left - 8, y: y + 4, "text-anchor": "end" },
      name.length > letters ? `${name.slice(0, letters - 1)}…` : name,
    ),
    bar(left, now == null ? end : Math.min(end, x(now)), "past"),
    now != null && bar(x(now), end, "ahead"),
    now != null &&
      svg(
        "text",
        { class: "state", x: right + 6, y: y + 4 },
        state || duration(lead < 60 ? lead : Math.round(lead / 60) * 60),
      ),
  );
}

function mark({ id, cause, process, origin }, [x, y], toldX, current) {
  const shape =
    cause === "sensor" ? svg("path", { d: `M${x} ${y - 6}l6 6-6 6-6-6z` }) : svg("circle", { cx: x, cy: y, r: 4.75 });
  return svg(
    "g",
    { class: `rollback ${cause}`, "data-id": id, "data-process": process },
    svg("path", { class: "told", d: `M${toldX} ${y - 3}v6m0-3H${x}` }),
    svg("circle", { class: current ? "target current" : "target", cx: x, cy: y, r: 8.5 }),
    shape,
    origin && svg("text", { class: "origin", x: Math.max(x, toldX) + 10, y: y + 4 }, `from ${origin.memory}`),
  );
}

/** It bows to the right, so that it clears the marks that stand in a column with its ends. */
function arrow([x1, y1], [x2, y2]) {
  const [cx, cy] = [Math.max(x1, x2) + 24 + Math.abs(y2 - y1) / 3, (y1 + 3 * y2) / 4];
  const angle = Math.atan2(cy - y2, cx - x2);
  const point = (distance, turn = 0) =>
    `${x2 + distance * Math.cos(angle + turn)} ${y2 + distance * Math.sin(angle + turn)}`;
  return svg(
    "g",
    { class: "led-to" },
    svg("path", { d: `M${x1} ${y1}Q${cx} ${cy} ${point(11)}`, fill: "none" }),
    svg("path", { d: `M${point(6)}L${point(12, 0.22)}L${point(12, -0.22)}z` }),
  );
}

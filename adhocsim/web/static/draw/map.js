// The network on a canvas, with pan and zoom.

import { html, onResize, surface } from "./dom.js";
import { clamp } from "./format.js";
import { listen } from "./gestures.js";
import {
  paintAreas,
  paintBadges,
  paintClosures,
  paintJunctions,
  paintLabels,
  paintLinks,
  paintMarks,
  paintSignals,
} from "./map-layers.js";
import { bounds, distanceTo } from "./roads.js";

const MARGIN_PX = 26;
const REACH_PX = 12;
const MANY_LINKS = 600;
const LEAST_SHOWN_M = 600;
const REST_MS = 150;

export class NetworkMap {
  #scene = { colourOf: () => "gray", areas: [], marks: [] };
  #lines = new Map();
  #describeAgain = null;

  /**
   * `describe(link)` gives the text under the pointer, and `onPick(link)` hears of a click.
   * With `onPickSignal(node)`, signals are shown and can be picked too. `tallest()` limits its height, in pixels.
   */
  constructor(parent, roads, { describe, onPick, onPickSignal, tallest = () => 460 }) {
    Object.assign(this, { roads, tallest });
    this.signals = onPickSignal ? roads.signals : new Map();
    this.canvas = html("canvas");
    const tip = html("div", { class: "tip", hidden: true });
    const label = "Map of the network. Arrow keys pan, plus and minus zoom, and 0 shows all.";
    this.frame = html(
      "div",
      { class: "map-view", tabindex: 0, role: "application", "aria-label": label },
      this.canvas,
      tip,
    );
    const button = (name, text, click) =>
      html("button", { type: "button", "aria-label": name, title: name, click }, text);
    const buttons = html(
      "div",
      { class: "zoom" },
      button("Zoom in", "+", () => this.#zoom(1.5)),
      button("Zoom out", "−", () => this.#zoom(1 / 1.5)),
      button("Fit the whole network", "Fit", () => this.fit()),
    );
    parent.replaceChildren(html("div", { class: "map" }, this.frame, buttons));
    listen(this.frame, {
      pan: (dx, dy) => this.#move({ ...this.view, x: this.view.x + dx, y: this.view.y + dy }),
      zoom: (...how) => this.#zoom(...how),
      fit: () => this.fit(),
      pick: (x, y) => {
        const signal = this.#signals().find(([, sx, sy]) => Math.hypot(sx - x, sy - y) < REACH_PX / 2);
        if (signal) onPickSignal(signal[0]);
        else if (this.#linkAt(x, y)) onPick(this.#linkAt(x, y));
      },
      hover: (x, y) => {
        const link = this.#linkAt(x, y);
        tip.hidden = !link;
        this.frame.style.cursor = link ? "pointer" : "";
        this.#describeAgain = link && (() => (tip.textContent = describe(link)));
        if (!link) return;
        this.#describeAgain();
        tip.style.left = `${clamp(x + 12, 0, this.width - tip.offsetWidth)}px`;
        tip.style.top = `${clamp(y + 12, 0, this.height - tip.offsetHeight)}px`;
      },
    });
    onResize(this.frame, () => this.fit());
    this.fit();
  }

  /**
   * Change any of: colourOf(id), chosen id, covered ids, closed ids, areas { links, label, tint, colour },
   * marks { link, shape }, badges { link, text, filled }.
   */
  show(changes) {
    Object.assign(this.#scene, changes);
    this.#describeAgain?.();
    if (!this.resting) this.#paintSoon();
  }

  /** Bring these links into the middle, with about as much again around them. */
  centre(ids) {
    const [left, bottom, right, top] = bounds(ids.flatMap((id) => this.roads.byId.get(id)?.points ?? []));
    const [wide, high] = [right - left, top - bottom].map((metres) => Math.max(2.5 * metres, LEAST_SHOWN_M));
    const scale = Math.min(this.width / wide, this.height / high);
    if (!(left <= right && scale > 1.5 * this.fitted)) return this.fit();
    this.#move({ scale, x: (this.width - scale * (left + right)) / 2, y: (this.height + scale * (bottom + top)) / 2 });
  }

  fit() {
    const [left, bottom, right, top] = this.roads.box;
    const [wide, high] = [right - left || 1, top - bottom || 1];
    this.width = this.frame.clientWidth;
    this.height = Math.round(clamp((this.width * high) / wide, 190, clamp(this.tallest(), 190, this.width)));
    const scale = Math.min((this.width - 2 * MARGIN_PX) / wide, (this.height - 2 * MARGIN_PX) / high);
    this.view = { scale, x: (this.width - scale * (left + right)) / 2, y: (this.height + scale * (bottom + top)) / 2 };
    this.fitted = scale;
    this.#paint();
  }

  #zoom(wanted, x = this.width / 2, y = this.height / 2) {
    const scale = clamp(this.view.scale * wanted, this.fitted / 2, Math.max(20, this.fitted));
    const factor = scale / this.view.scale;
    this.#move({ scale, x: x + factor * (this.view.x - x), y: y + factor * (this.view.y - y) });
  }

  /** A large network slides as a picture, and is painted again once the hand rests. */
  #move(view) {
    this.view = view;
    if (this.#lines.size < MANY_LINKS) return this.#paintSoon();
    const { painted } = this;
    const factor = view.scale / painted.scale;
    this.canvas.style.transform = `translate(${view.x - factor * painted.x}px, ${view.y - factor * painted.y}px) scale(${factor})`;
    clearTimeout(this.resting);
    this.resting = setTimeout(() => {
      this.resting = null;
      this.#paintSoon();
    }, REST_MS);
  }

  #paintSoon() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = null;
      this.#paint();
    });
  }

  #paint() {
    const thinnest = clamp(this.height / 8 / Math.sqrt(this.roads.links.length), 1.75, 4);
    const roadWidth = clamp((this.roads.typicalLength * this.view.scale) / 5, thinnest, 6.5);
    if (this.painted !== this.view) this.#lines = this.#project(roadWidth / 2 + 0.5);
    this.painted = this.view;
    this.canvas.style.transform = "";
    const context = surface(this.canvas, this.width, this.height);
    context.lineJoin = "round";
    const { areas, marks } = this.#scene;
    paintAreas(context, this.#lines, areas, roadWidth);
    paintJunctions(context, this.#lines, this.roads, roadWidth);
    paintLinks(context, this.#lines, this.#scene, roadWidth);
    paintClosures(context, this.#lines, this.#scene.closed ?? [], roadWidth);
    paintSignals(context, this.#signals(), roadWidth);
    paintMarks(context, this.#lines, marks, roadWidth);
    paintLabels(context, this.#lines, areas, roadWidth, this.width);
    paintBadges(context, this.#lines, this.#scene.badges ?? [], roadWidth);
  }

  /** The links in view, in pixels, each moved to its right so that the two directions of a road lie side by side. */
  #project(offset) {
    const { scale, x, y } = this.view;
    const lines = new Map();
    for (const { id, points, box } of this.roads.links) {
      const outside =
        x + box[2] * scale < -20 ||
        x + box[0] * scale > this.width + 20 ||
        y - box[1] * scale < -20 ||
        y - box[3] * scale > this.height + 20;
      if (outside) continue;
      lines.set(
        id,
        points.map(([px, py], i) => {
          const [[ax, ay], [bx, by]] = [points[i - 1] ?? points[i], points[i + 1] ?? points[i]];
          const push = offset / (Math.hypot(bx - ax, by - ay) || 1);
          return [x + px * scale + (by - ay) * push, y - py * scale + (bx - ax) * push];
        }),
      );
    }
    return lines;
  }

  /** Each as [node, x, y], in pixels. */
  #signals() {
    const { scale, x, y } = this.view;
    return [...this.signals].map(([node, { at }]) => [node, x + at[0] * scale, y - at[1] * scale]);
  }

  #linkAt(x, y) {
    let [nearest, least] = [null, REACH_PX];
    for (const [id, points] of this.#lines) {
      const distance = distanceTo(points, x, y);
      if (distance < least) [nearest, least] = [id, distance];
    }
    return this.roads.byId.get(nearest);
  }
}

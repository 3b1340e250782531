// A time-space diagram: time runs right, the route runs up, and a jam is a dark wedge that grows down.

import { markFuture } from "./chart.js";
import { COLOURS, FONT } from "./colours.js";
import { emptyNote, html, key, onResize, surface } from "./dom.js";
import { amount, number, timeTicks } from "./format.js";

const LEAST_HEIGHT_PX = 270;
const [LEFT_PX, TOP_PX, RIGHT_PX, BOTTOM_PX] = [84, 20, 52, 24];

export class TimeSpace {
  constructor(parent) {
    this.canvas = html("canvas", { role: "img", pointermove: (event) => this.#point(event) });
    this.frame = html("div", { class: "plot" });
    this.legend = html("div", { class: "legend" });
    parent.append(this.frame, this.legend);
    onResize(this.frame, () => this.spec && this.draw(this.spec));
  }

  clear(note) {
    this.spec = null;
    this.frame.replaceChildren(emptyNote(note));
    this.legend.replaceChildren();
  }

  /** `rows` holds a series for each link of `route`, from `start` in steps of `step`. `legs` trace one vehicle. */
  draw(spec) {
    const { route, rows, start, step, scale, now, legs } = (this.spec = spec);
    if (!this.canvas.isConnected) this.frame.replaceChildren(this.canvas);
    const width = this.frame.clientWidth;
    const height = Math.max(spec.height ?? 0, LEAST_HEIGHT_PX);
    const box = {
      left: LEFT_PX,
      top: TOP_PX,
      width: width - LEFT_PX - RIGHT_PX,
      height: height - TOP_PX - BOTTOM_PX,
    };
    const metres = [0];
    for (const link of route) metres.push(metres.at(-1) + link.length_m);
    const end = start + step * rows[0].length;
    const x = (time) => box.left + ((time - start) / (end - start)) * box.width;
    const ys = metres.map((m) => Math.round(box.top + box.height * (1 - m / metres.at(-1))));
    Object.assign(this, { box, ys });

    const context = surface(this.canvas, width, height);
    rows.forEach((row, i) =>
      row.forEach((value, j) => {
        const [left, right] = [j, j + 1].map((edge) => Math.round(x(start + edge * step)));
        context.fillStyle = value == null ? COLOURS.grid : scale.colour(value, route[i]);
        context.fillRect(left, ys[i + 1], right - left, ys[i] - ys[i + 1]);
      }),
    );
    this.#label(context, x, end, metres.at(-1));
    if (now != null) this.#markForecast(context, x(now));
    if (legs) this.#trace(context, [[x(legs[0].enter), ys[0]], ...legs.map((leg, i) => [x(leg.leave), ys[i + 1]])]);
    this.legend.replaceChildren(
      scale.legend(),
      key("block", "no data", COLOURS.grid),
      legs ? key("line", "a vehicle leaving now") : "",
    );
    this.canvas.setAttribute("aria-label", `${scale.quantity} over time from ${route[0].id} to ${route.at(-1).id}`);
  }

  #label(context, x, end, lengthM) {
    const { box, ys, spec } = this;
    Object.assign(context, { font: FONT, fillStyle: COLOURS.muted, textBaseline: "middle", textAlign: "center" });
    for (const [time, text] of timeTicks(spec.start, end, box.width, spec.clock))
      context.fillText(text, x(time), box.top + box.height + BOTTOM_PX - 10);
    context.textAlign = "left";
    context.fillText("0 km", box.left + box.width + 5, ys[0] - 5);
    context.fillText(`${number(lengthM / 1000)} km`, box.left + box.width + 5, box.top + 6, RIGHT_PX - 5);
    context.textAlign = "right";
    let last = Infinity;
    spec.route.forEach(({ id }, i) => {
      const y = (ys[i] + ys[i + 1]) / 2;
      if (last - y < 14) return;
      context.fillText(id.length > 12 ? `${id.slice(0, 11)}…` : id, box.left - 6, (last = y), LEFT_PX - 6);
    });
  }

  #markForecast(context, x) {
    const { left, top, width } = this.box;
    markFuture(context, x, this.box);
    Object.assign(context, { fillStyle: COLOURS.muted, textBaseline: "bottom", textAlign: "right" });
    context.fillText("forecast →", left + width, top - 4);
  }

  #trace(context, points) {
    const { left, top, width, height } = this.box;
    context.beginPath();
    context.rect(left, top, width, height);
    context.clip();
    context.beginPath();
    for (const point of points) context.lineTo(...point);
    for (const [strokeStyle, lineWidth] of [
      ["white", 4.5],
      [COLOURS.ink, 2],
    ]) {
      Object.assign(context, { strokeStyle, lineWidth }).stroke();
    }
  }

  #point({ offsetX, offsetY }) {
    const { route, rows, start, step, scale, clock } = this.spec;
    const i = this.ys.findLastIndex((y) => y >= offsetY);
    const j = Math.floor(((offsetX - this.box.left) / this.box.width) * rows[0].length);
    const value = rows[i]?.[j];
    this.canvas.title =
      value === undefined ? "" : `${route[i].id} at ${clock(start + j * step)}: ${amount(value, scale.quantity)}`;
  }
}

// A time-space diagram of one message: time runs right, and its destination is at the top.

import { COLOURS, FONT } from "../draw/colours.js";
import { html, key, onResize, surface } from "../draw/dom.js";
import { number } from "../draw/format.js";

const HEIGHT_PX = 380;
const [LEFT_PX, TOP_PX, RIGHT_PX, BOTTOM_PX] = [56, 10, 16, 40];
const MARGIN = 0.04;

/** Round numbers from 0 up to `most`, about `count` of them. */
function ticks(most, count) {
  const power = 10 ** Math.floor(Math.log10(most / count));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= most / count);
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, i) => i * step);
}

/** `legs` and `tracks` hold points of [seconds, metres]. */
export function message({ title, distance, legs, tracks }, { card }) {
  const canvas = html("canvas", { role: "img", "aria-label": title });
  const frame = html("div", { class: "plot" }, canvas);
  const keys = [
    key("line", "jumps by radio", COLOURS.orange),
    key("line", "rides", COLOURS.blue),
    key("thin", "equipped vehicles", COLOURS.none),
  ];
  card.append(frame, html("div", { class: "legend" }, keys));
  const seconds = legs.at(-1)?.points.at(-1)[0] || 1;
  const metres = distance || 1;
  onResize(frame, draw);
  draw();

  function draw() {
    const context = surface(canvas, frame.clientWidth, HEIGHT_PX);
    const [width, height] = [frame.clientWidth - LEFT_PX - RIGHT_PX, HEIGHT_PX - TOP_PX - BOTTOM_PX];
    const x = (time) => LEFT_PX + 4 + (time / seconds) * (width - 8);
    const y = (along) => TOP_PX + (height * (1 + MARGIN - along / metres)) / (1 + 2 * MARGIN);
    const stroke = (points, strokeStyle, lineWidth) => {
      context.beginPath();
      for (const [time, along] of points) context.lineTo(x(time), y(along));
      Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" }).stroke();
    };

    Object.assign(context, { font: FONT, fillStyle: COLOURS.muted, textAlign: "right", textBaseline: "middle" });
    for (const along of ticks(metres, 6)) context.fillText(`${number(along / 1000)} km`, LEFT_PX - 6, y(along));
    context.textAlign = "center";
    for (const time of ticks(seconds, width / 70)) context.fillText(number(time), x(time), TOP_PX + height + 12);
    context.fillText("seconds since it was sent", LEFT_PX + width / 2, HEIGHT_PX - 9);

    context.rect(LEFT_PX, TOP_PX, width, height);
    context.clip();
    for (const track of tracks) stroke(track, COLOURS.none, 0.75);
    for (const { jumps, points } of legs) stroke(points, jumps ? COLOURS.orange : COLOURS.blue, 3);
  }
}

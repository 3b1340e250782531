// Colours that stay apart under colour-blindness: Okabe and Ito's for kinds, and ramps that only ever darken.

import { html } from "./dom.js";
import { clamp, number, unitOf } from "./format.js";

export const COLOURS = {
  ink: "#17212b",
  muted: "#566573",
  grid: "#e6eaee",
  none: "#c3cad1",
  junction: "#dde2e7",
  faint: "#a9c6dc",
  orange: "#d55e00",
  blue: "#0072b2",
  green: "#009e73",
  pink: "#b8528b",
  jam: "#aa234b",
};
export const CAUSE_COLOURS = { sensor: COLOURS.orange, peer: COLOURS.blue };
export const FONT = '12px system-ui, "Segoe UI", Roboto, "Liberation Sans", sans-serif';

const SHADES = 24;
const COOL = ramp([
  [190, 222, 105],
  [84, 190, 112],
  [33, 145, 140],
  [56, 86, 140],
  [68, 1, 84],
]);
const WARM = ramp([
  [176, 222, 190],
  [240, 190, 80],
  [230, 110, 50],
  [170, 35, 75],
  [50, 10, 70],
]);

function ramp(stops) {
  return Array.from({ length: SHADES }, (_, i) => {
    const place = (i / (SHADES - 1)) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const mixed = stops[below].map((part, c) => Math.round(part + (place - below) * (stops[below + 1][c] - part)));
    return `rgb(${mixed})`;
  });
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 6, 8, 10].find((factor) => factor * power >= value);
}

/** Colours one quantity. Darker is always busier. The top only rises, so that a colour keeps its meaning. */
export class Scale {
  constructor(quantity) {
    this.quantity = quantity;
    this.shades = quantity === "flow" ? COOL : WARM;
    this.top = quantity === "flow" ? 600 : 10;
  }

  /** Make room for these values, but for the highest hundredth. */
  fit(values) {
    const sorted = Float64Array.from(values.filter((value) => value != null)).sort();
    const high = sorted[Math.floor(0.99 * sorted.length)];
    if (high > this.top) this.top = roundUp(high);
  }

  colour(value, link) {
    if (value == null) return COLOURS.none;
    const share = this.quantity === "speed" ? 1 - value / link.speed_kmh : value / this.top;
    return this.shades[Math.round(clamp(share, 0, 1) * (SHADES - 1))];
  }

  legend() {
    const [least, most] =
      this.quantity === "speed" ? ["free speed", "standstill"] : ["0", `${number(this.top)} ${unitOf(this.quantity)}`];
    const bar = html("i", { class: "ramp", style: { background: `linear-gradient(to right, ${this.shades})` } });
    return html("span", { class: "key" }, least, bar, most);
  }
}

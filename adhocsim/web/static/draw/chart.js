// A line chart whose series share their x values, with an optional band and a mark for the present.

import uPlot from "../vendor/uplot/uPlot.esm.js";
import { COLOURS, FONT } from "./colours.js";
import { emptyNote, html, key, onResize } from "./dom.js";
import { number, timeTicks } from "./format.js";

const STYLES = {
  line: { width: 2.25 },
  thin: { width: 1 },
  dashed: { width: 1.75, dash: [6, 4] },
  steps: { width: 1.25, paths: uPlot.paths.stepped({ align: 1 }) },
  dots: { paths: () => null },
};
const BAND_ALPHA = "26";

/** Shade what lies after `x`, and label the line between. All in the context's own pixels. */
export function markFuture(context, x, { left, top, width, height }, ratio = 1) {
  if (x < left || x > left + width) return;
  context.save();
  context.fillStyle = "#17212b0a";
  context.fillRect(x, top, left + width - x, height);
  context.fillStyle = "white";
  context.fillRect(x - 1.5 * ratio, top, 3.25 * ratio, height);
  context.fillStyle = COLOURS.ink;
  context.fillRect(x - ratio / 2, top - 3 * ratio, 1.25 * ratio, height + 3 * ratio);
  context.font = `600 ${FONT.replace("12", 12 * ratio)}`;
  Object.assign(context, { textAlign: "center", textBaseline: "bottom" });
  context.fillText("now", x, top - 4 * ratio);
  context.restore();
}

export class Chart {
  constructor(parent, height = 240) {
    this.height = height;
    this.tip = html("div", { class: "tip", hidden: true });
    this.frame = html("div", { class: "plot", role: "img" });
    this.legend = html("div", { class: "legend" });
    parent.append(this.frame, this.legend);
    onResize(this.frame, () => this.plot?.setSize({ width: this.frame.clientWidth, height }));
  }

  clear(note) {
    this.plot?.destroy();
    this.plot = this.shape = null;
    this.frame.replaceChildren(emptyNote(note));
    this.frame.setAttribute("aria-label", note);
    this.legend.replaceChildren();
  }

  /**
   * `series` are { label, values, colour, style }, the last on top; those that share a label share a legend entry.
   * `band` is { label, low, high, colour }. `clock` formats x if that is a time, and else `xLabel` names it.
   */
  draw(spec) {
    const { x, series, band, unit } = (this.spec = spec);
    const data = [x, ...(band ? [band.high, band.low] : []), ...series.map((line) => line.values)];
    const shape = JSON.stringify([unit, band?.label, series.map((line) => line.label)]);
    if (shape === this.shape) this.plot.setData(data);
    else this.#build(data);
    this.shape = shape;
    this.frame.setAttribute("aria-label", spec.description);
  }

  #build(data) {
    const { series, band, unit, clock, xLabel } = this.spec;
    const axis = { font: FONT, labelFont: FONT, labelSize: 16, stroke: COLOURS.muted, ticks: { show: false } };
    const grid = { stroke: COLOURS.grid, width: 1 };
    const ticks =
      (part) =>
      ({ scales: { x }, width }) =>
        timeTicks(x.min, x.max, width - 80, this.spec.clock).map((tick) => tick[part]);
    const times = clock && { splits: ticks(0), values: ticks(1) };
    const edge = { stroke: "transparent", points: { show: false } };
    this.plot?.destroy();
    this.frame.replaceChildren();
    const options = {
      width: this.frame.clientWidth,
      height: this.height,
      padding: [20, 16, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: this.spec.now == null } },
      scales: { x: { time: false }, y: { range: (_, least, most) => range(least, most, unit) } },
      axes: [
        { ...axis, grid, size: 26, space: 60, label: xLabel, ...times },
        { ...axis, grid, size: 48, label: unit || undefined },
      ],
      series: [{}, ...(band ? [edge, edge] : []), ...series.map(look)],
      bands: band ? [{ series: [1, 2], fill: COLOURS[band.colour] + BAND_ALPHA }] : [],
      hooks: { draw: [(plot) => this.#markNow(plot)], setCursor: [(plot) => this.#point(plot)] },
    };
    this.plot = new uPlot(options, data, this.frame);
    this.plot.over.append(this.tip);
    const entries = new Map(
      series.map((line) => [line.label, key(line.style ?? "line", line.label, COLOURS[line.colour])]),
    );
    this.legend.replaceChildren(...[...entries.values()].reverse());
    if (band) this.legend.append(key("band", band.label, COLOURS[band.colour]));
  }

  #markNow(plot) {
    if (this.spec.now != null) markFuture(plot.ctx, plot.valToPos(this.spec.now, "x", true), plot.bbox, uPlot.pxRatio);
  }

  #point({ cursor, over }) {
    const { x, series, band, clock } = this.spec;
    const i = cursor.idx;
    this.tip.hidden = i == null;
    if (i == null) return;
    const lines = series
      .filter((line) => line.values[i] != null)
      .reverse()
      .slice(0, 14);
    this.tip.replaceChildren(
      html("b", {}, clock ? clock(x[i], { seconds: true, day: true }) : number(x[i])),
      ...lines.map((line) => html("div", {}, `${line.name ?? line.label}: ${number(line.values[i])}`)),
      band?.low[i] == null ? "" : html("div", {}, `${band.label}: ${number(band.low[i])} to ${number(band.high[i])}`),
    );
    const flipped = cursor.left > over.clientWidth / 2;
    this.tip.style.left = `${cursor.left + (flipped ? -this.tip.offsetWidth - 12 : 12)}px`;
  }
}

function look({ colour, style = "line", values }) {
  const stroke = COLOURS[colour];
  const dotted = style === "dots" || (style === "line" && values.filter((value) => value != null).length < 8);
  return { stroke, ...STYLES[style], points: { show: dotted, size: values.length > 200 ? 3 : 5, fill: stroke } };
}

/** Amounts of traffic start at zero. Of a variable without a unit, nothing is assumed. */
function range(least, most, unit) {
  if (most == null) return [0, 1];
  return uPlot.rangeNum(unit ? Math.min(least, 0) : least, most, 0.1, true);
}

// What the map paints, from the bottom up. Each layer takes a context and the links in view, as lines of pixels.

import { COLOURS, FONT } from "./colours.js";
import { clamp } from "./format.js";
import { along, bounds } from "./roads.js";

const MOST_LABELS = 12;

function stroke(context, lines, style) {
  Object.assign(context, style);
  // A rasteriser takes far longer over one huge path than over many small ones.
  for (const points of lines) {
    context.beginPath();
    for (const [x, y] of points) context.lineTo(x, y);
    context.stroke();
  }
}

const linesOf = (ids, lines) => ids.map((id) => lines.get(id)).filter(Boolean);

/** Areas lie under the roads, in tints that are opaque so that a junction is no darker than a street. */
export function paintAreas(context, lines, areas, roadWidth) {
  const cap = roadWidth > 3 ? "round" : "square";
  for (const { links, tint } of areas) {
    stroke(context, linesOf(links, lines), { strokeStyle: tint, lineWidth: 4 * roadWidth + 3, lineCap: cap });
  }
}

/** Where links stop short of their junction, grey lines cross it. */
export function paintJunctions(context, lines, roads, roadWidth) {
  const crossings = [...lines].flatMap(([id, points]) =>
    linesOf(
      roads.byId.get(id).next.map((link) => link.id),
      lines,
    ).map((next) => [points.at(-1), next[0]]),
  );
  const open = crossings.filter(([[ax, ay], [bx, by]]) => Math.hypot(bx - ax, by - ay) > 1.5 * roadWidth + 2);
  stroke(context, open, { strokeStyle: COLOURS.junction, lineWidth: roadWidth, lineCap: "round" });
}

export function paintLinks(context, lines, { colourOf, covered, chosen }, roadWidth) {
  const outline = (strokeStyle, extra) =>
    stroke(context, linesOf([chosen], lines), { strokeStyle, lineWidth: roadWidth + extra, lineCap: "round" });
  const paint = (id, points) => {
    context.setLineDash(!covered || covered.has(id) ? [] : [Math.max(roadWidth, 3), Math.max(roadWidth / 2, 2)]);
    stroke(context, [points], { strokeStyle: colourOf(id), lineWidth: roadWidth, lineCap: "butt" });
    context.setLineDash([]);
    if (roadWidth >= 5) paintArrow(context, along(points, 0.6), roadWidth);
  };
  for (const [id, points] of lines) paint(id, points);
  if (!lines.has(chosen)) return;
  outline(COLOURS.ink, 7);
  outline("white", 3);
  paint(chosen, lines.get(chosen));
}

/** A closed road is barred in black and white, whatever its speed, under a sign for no entry. */
export function paintClosures(context, lines, closed, roadWidth) {
  const barred = linesOf(closed, lines);
  stroke(context, barred, { strokeStyle: COLOURS.ink, lineWidth: roadWidth + 3, lineCap: "butt" });
  context.setLineDash([5, 5]);
  stroke(context, barred, { strokeStyle: "white", lineWidth: roadWidth });
  context.setLineDash([]);
  for (const { x, y } of barred.map((points) => along(points, 0.5))) {
    disc(context, x, y, 9, { fillStyle: "#c8102e", strokeStyle: "white", lineWidth: 1.75 });
    context.fillStyle = "white";
    context.fillRect(x - 5.5, y - 1.75, 11, 3.5);
  }
}

/** Each jam's number in the list stands beside it: filled if it is there now, and hollow if it is forecast. */
export function paintBadges(context, lines, badges, roadWidth) {
  const r = clamp(context.canvas.clientWidth / 80, 11, 22);
  Object.assign(context, { font: `700 ${FONT.replace("12", 1.15 * r)}`, textAlign: "center", textBaseline: "middle" });
  const taken = [];
  for (const { link, text, filled } of badges.filter((badge) => lines.has(badge.link))) {
    const { x: onX, y: onY, angle } = along(lines.get(link), 0.5);
    const places = [1, -1, 2.2, -2.2]
      .map((side) => side * (2 * roadWidth + r + 3))
      .map((away) => [onX - away * Math.sin(angle), onY + away * Math.cos(angle)]);
    const [x, y] =
      places.find(([px, py]) => taken.every(([tx, ty]) => Math.hypot(tx - px, ty - py) > 2 * r)) ?? places[0];
    taken.push([x, y]);
    const [fillStyle, strokeStyle] = filled ? [COLOURS.jam, "white"] : ["white", COLOURS.jam];
    disc(context, x, y, r, { fillStyle, strokeStyle, lineWidth: 2 });
    context.fillStyle = strokeStyle;
    context.fillText(text, x, y + 0.5);
  }
}

function disc(context, x, y, r, style) {
  Object.assign(context, style).beginPath();
  context.arc(x, y, r, 0, 2 * Math.PI);
  context.fill();
  context.stroke();
}

function paintArrow(context, { x, y, angle, total }, roadWidth) {
  if (total < 45) return;
  const barb = (turn) => [x + 0.55 * roadWidth * Math.cos(angle + turn), y + 0.55 * roadWidth * Math.sin(angle + turn)];
  stroke(context, [[barb(2.4), [x, y], barb(-2.4)]], { strokeStyle: "white", lineWidth: 1.3 });
}

export function paintSignals(context, signals, roadWidth) {
  const r = clamp(roadWidth, 2.5, 5);
  Object.assign(context, { fillStyle: "white", strokeStyle: COLOURS.ink, lineWidth: 1.5 });
  for (const [, x, y] of signals) {
    context.fillRect(x - r, y - r, 2 * r, 2 * r);
    context.strokeRect(x - r, y - r, 2 * r, 2 * r);
  }
}

/** A detector is a ring if it is well, a hollow square if silent and a triangle if distrusted. An incident is a cross. */
export function paintMarks(context, lines, marks, roadWidth) {
  const r = clamp(roadWidth, 3, 5);
  for (const { link, shape } of marks.filter((mark) => lines.has(mark.link))) {
    const { x, y } = along(lines.get(link), shape === "incident" ? 0.45 : 0.2);
    Object.assign(context, { fillStyle: "white", strokeStyle: COLOURS.ink, lineWidth: 1.75 });
    context.beginPath();
    if (shape === "ok") context.arc(x, y, r, 0, 2 * Math.PI);
    else if (shape === "silent") context.rect(x - r, y - r, 2 * r, 2 * r);
    else {
      Object.assign(context, { fillStyle: shape === "incident" ? COLOURS.ink : COLOURS.orange, strokeStyle: "white" });
      if (shape === "incident") context.arc(x, y, 9, 0, 2 * Math.PI);
      else
        for (const [dx, dy] of [
          [0, -10],
          [9, 6],
          [-9, 6],
        ])
          context.lineTo(x + dx, y + dy);
    }
    context.closePath();
    context.fill();
    context.stroke();
    if (shape === "incident")
      stroke(
        context,
        [1, -1].map((s) => [
          [x - 4, y - 4 * s],
          [x + 4, y + 4 * s],
        ]),
        {},
      );
  }
}

/** Name a tall area in its middle and a flat one at its edge, wherever no other name is. */
export function paintLabels(context, lines, areas, roadWidth, width) {
  Object.assign(context, { font: `600 ${FONT}`, textAlign: "center", strokeStyle: "white", lineWidth: 3 });
  const taken = [];
  for (const { links, label, colour } of areas
    .filter((area) => area.label)
    .slice(-MOST_LABELS)
    .reverse()) {
    const [left, top, right, bottom] = bounds(linesOf(links, lines).flat());
    if (left > right) continue;
    const half = context.measureText(label).width / 2 + 4;
    const x = clamp((left + right) / 2, half, width - half);
    const free = (y) => y > 12 && !taken.some(([tx, ty, th]) => Math.abs(tx - x) < th + half && Math.abs(ty - y) < 15);
    const margin = 2 * roadWidth + 9;
    const inside = [0, 18, -18].map((shift) => (top + bottom) / 2 + shift);
    const y = (bottom - top > 120 && areas.length > 1 ? inside : [top - margin, bottom + margin + 9]).find(free);
    if (y === undefined) continue;
    taken.push([x, y, half]);
    context.fillStyle = colour;
    context.strokeText(label, x, y);
    context.fillText(label, x, y);
  }
}

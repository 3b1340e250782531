// Running scores, and the detectors that need attention.

import { byId, emptyNote, html, say, table } from "../draw/dom.js";
import { duration, number, percent, quantityOf, unitOf } from "../draw/format.js";
import { get } from "./api.js";
import { refresher } from "./refresh.js";
import { on, state } from "./state.js";

const SHARES_OF_HORIZON = [1 / 6, 1 / 2, 1];
const COLUMNS = ["Of", ">Ahead", ">Forecast", ">Last value", ">Without clients", ">In 90% band"];

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.get(keyOf(item))?.push(item) ?? groups.set(keyOf(item), [item]);
  return groups;
}

/** All the scores of one quantity at one horizon, pooled, with the least error in bold. */
function row(quantity, horizon, scores) {
  const total = (weigh) => scores.reduce((sum, score) => sum + score.samples * weigh(score), 0);
  const mean = (name) => total((score) => score[name]) / total(() => 1);
  const errors = ["error", "persistence", "outlook"].map(mean);
  const cells = errors.map((error) => html(error === Math.min(...errors) ? "b" : "span", {}, number(error)));
  return [
    [quantity, " ", html("small", { class: "hint" }, unitOf(quantity))],
    duration(horizon),
    ...cells,
    percent(mean("in_band")),
  ];
}

async function refresh() {
  const { items } = await get("/scores");
  const { interval, horizon } = state.world;
  const horizons = new Set([
    interval,
    ...SHARES_OF_HORIZON.map((share) => Math.ceil((share * horizon) / interval) * interval),
  ]);
  const groups = groupBy(
    items.filter((score) => horizons.has(score.horizon)),
    (score) => quantityOf(score.variable),
  );
  const rows = [...groups].flatMap(([quantity, scores]) =>
    [...groupBy(scores, (score) => score.horizon)].map(([ahead, pooled]) => row(quantity, ahead, pooled)),
  );
  const note = "No scores yet. A forecast is scored once its interval has been measured.";
  byId("scores").replaceChildren(rows.length ? table(COLUMNS, rows) : emptyNote(note));
}

function showSensors() {
  const { sensors } = state;
  const troubled = sensors.filter((sensor) => sensor.status !== "ok");
  const rows = troubled.map(({ name, status, reason }) => [
    name,
    html("span", { class: "warning row" }, status),
    reason,
  ]);
  byId("sensors-panel").hidden = !sensors.length;
  byId("sensors").hidden = !rows.length;
  say(byId("sensor-count"), `${number(sensors.length - rows.length)} of ${number(sensors.length)} working`);
  byId("sensors").replaceChildren(table(["Detector", "State", "Why"], rows));
}

on(["world"], refresher(refresh, 2000));
on(["sensors"], showSensors);

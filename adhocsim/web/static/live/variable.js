// One variable: what was measured, what each client says, the forecast, and the forecast before the last rollback.

import { Chart } from "../draw/chart.js";
import { byId, html, options, say } from "../draw/dom.js";
import { amount, duration, unitOf } from "../draw/format.js";
import { get } from "./api.js";
import { EAGER, refresher } from "./refresh.js";
import { on, pick, set, span, state } from "./state.js";

const MOST_CLIENTS = 40;

const chart = new Chart(byId("chart"), 250);
const chosen = () => state.other ?? (state.link ? `${state.quantity}:${state.link.id}` : state.inventory.variables[0]);

/** The mean of [start, end, value] pieces over each of `count` intervals, or null where they cover too little. */
function resample(pieces, start, step, count, leastShare = 0) {
  const [sums, seconds] = [new Float64Array(count), new Float64Array(count)];
  for (const [a, b, value] of pieces.filter((piece) => piece[2] !== null)) {
    for (let i = Math.max(0, Math.floor((a - start) / step)); i < count && start + i * step < b; i++) {
      const overlap = Math.min(b, start + (i + 1) * step) - Math.max(a, start + i * step);
      sums[i] += overlap * value;
      seconds[i] += overlap;
    }
  }
  return Array.from(sums, (sum, i) => (seconds[i] > leastShare * step ? sum / seconds[i] : null));
}

async function refresh() {
  const variable = chosen();
  if (!variable) return chart.clear("There is nothing to chart until something is measured or written.");
  const detail = await get("/detail", { variable });
  if (variable !== chosen()) return;
  const plain = state.view === "traffic";
  const street = plain && !state.other && state.link.name;
  say(byId("variable-title"), `Forecast of ${street ? `${state.quantity} on ${street}` : variable}`);
  if (plain) Object.assign(detail, { estimates: {}, before_rollback: [] });
  const forecast = (field) => detail.forecast.map((row) => [row.start, row.end, row[field]]);
  summarise(detail, forecast("value"));

  const { start, step, back, ahead } = span();
  const x = Array.from({ length: back + ahead }, (_, i) => start + (i + 0.5) * step);
  // Part of a merged step may hold a signal's green without its red.
  const sample = (pieces) => resample(pieces, start, step, x.length, state.merged > 1 ? 0.9 : 0);
  const series = [
    ...Object.entries(detail.estimates)
      .slice(0, MOST_CLIENTS)
      .map(([name, pieces]) => ({
        label: "each client",
        name,
        values: sample(pieces),
        colour: "faint",
        style: "thin",
      })),
    { label: "before the last rollback", values: sample(detail.before_rollback), colour: "orange", style: "dashed" },
    { label: "forecast", values: sample(forecast("value")), colour: "blue" },
    { label: "measured", values: sample(detail.measured), colour: "ink", style: "dots" },
  ].filter(({ values }) => values.some((value) => value !== null));
  if (!series.length) return chart.clear(`No detector measures ${variable}, and no client simulates it.`);
  const label = state.merged > 1 ? `90% band of ${duration(state.world.interval)}` : "90% band";
  const band = { label, low: sample(forecast("low")), high: sample(forecast("high")), colour: "blue" };
  const description = `Chart of ${variable}. ${byId("variable-summary").textContent}`;
  chart.draw({ x, series, band, description, unit: unitOf(variable), now: state.world.now, clock: state.clock });
}

function summarise({ variable, forecast: rows, before_rollback: earlier }, forecast) {
  const seconds = rows.at(-1).end - rows[0].start;
  const [mean, before] = [forecast, earlier].map((pieces) => resample(pieces, rows[0].start, seconds, 1)[0]);
  const outlook = rows.some((row) => row.source === "outlook") && !rows.some((row) => row.source === "composite");
  const parts = [
    html("b", {}, amount(mean, variable)),
    ` over the next ${duration(seconds)}`,
    before === null ? "" : `; ${amount(before, variable)} before the last rollback`,
    outlook ? "; an outlook, as no client predicts it" : "",
    rows.some((row) => row.stale) ? html("span", { class: "warning" }, " (stale)") : "",
  ];
  byId("variable-summary").replaceChildren(...(mean === null ? [] : parts));
}

function showChoices() {
  const { variables } = state.inventory;
  const select = byId("variable");
  const names = JSON.stringify([variables, Boolean(state.roads)]);
  if (select.dataset.names !== names) {
    select.dataset.names = names;
    select.replaceChildren(...(state.roads ? [html("option", { value: "" }, "the link")] : []), ...options(variables));
    byId("variables").replaceChildren(...options(variables));
  }
  select.hidden = !variables.length;
  select.value = state.other ?? (state.roads ? "" : variables[0]);
}

const soon = refresher(refresh, 150, EAGER);
byId("variable").addEventListener("change", ({ target }) => set({ other: target.value || null }));
byId("link").addEventListener("input", ({ target }) => {
  if (state.roads.byId.has(target.value)) pick(target.value);
});
byId("link").addEventListener("blur", ({ target }) => (target.value = state.link.id));
on(["link"], () => (byId("link").value = state.link?.id ?? ""));
on(["inventory", "other"], showChoices);
on(["world", "inventory"], soon);
on(["link", "quantity", "other", "merged", "view"], () => soon(true));

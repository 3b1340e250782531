// Turns mouse, touch and keys on an element into pan, zoom, hover and pick.

const CLICK_SLACK_PX = 5;
const PAN_PX = 60;
const PANS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export function listen(element, { pan, zoom, fit, hover, pick }) {
  const down = new Map();
  let travelled = 0;
  const place = (event) => {
    const box = element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  element.addEventListener("pointerdown", (event) => {
    element.setPointerCapture(event.pointerId);
    down.set(event.pointerId, place(event));
    travelled = down.size > 1 ? Infinity : 0;
  });
  element.addEventListener("pointermove", (event) => {
    const [x, y] = place(event);
    const before = down.get(event.pointerId);
    if (!before) return hover(x, y);
    const other = [...down.values()].find((point) => point !== before);
    const gap = ([px, py]) => Math.hypot(px - other[0], py - other[1]) || 1;
    down.set(event.pointerId, [x, y]);
    travelled += Math.hypot(x - before[0], y - before[1]);
    if (other) zoom(gap([x, y]) / gap(before), ...other);
    else pan(x - before[0], y - before[1]);
  });
  element.addEventListener("pointerup", (event) => {
    if (down.delete(event.pointerId) && travelled < CLICK_SLACK_PX) pick(...place(event));
  });
  element.addEventListener("pointercancel", (event) => down.delete(event.pointerId));
  element.addEventListener("pointerleave", () => hover(Infinity, Infinity));
  element.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...place(event));
    },
    { passive: false },
  );
  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in PANS) pan(...PANS[event.key].map((sign) => sign * PAN_PX));
    else if (event.key === "+" || event.key === "=") zoom(1.5);
    else if (event.key === "-") zoom(1 / 1.5);
    else if (event.key === "0") fit();
    else return;
    event.preventDefault();
  });
}

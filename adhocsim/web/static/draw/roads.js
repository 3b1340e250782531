// A network's geometry, and routes through it.

const LONGEST_ROUTE = 60;

const sum = (values) => values.reduce((total, value) => total + value, 0);

export class Roads {
  constructor(network) {
    const nodes = new Map(network.nodes.map((node) => [node.id, [node.x_m, node.y_m]]));
    this.links = network.links.map((link) => {
      const points = link.shape_m?.length > 1 ? link.shape_m : [nodes.get(link.source), nodes.get(link.target)];
      return { lanes: 1, speed_kmh: 50, ...link, points, box: bounds(points), next: [], previous: [] };
    });
    this.byId = new Map(this.links.map((link) => [link.id, link]));
    this.signals = new Map(
      network.nodes.filter((node) => node.signal).map((node) => [node.id, { ...node.signal, at: nodes.get(node.id) }]),
    );
    this.detectors = network.detectors ?? [];
    this.longestCycleS = network.nodes.reduce((most, { signal }) => Math.max(most, sum(signal?.phases_s ?? [])), 0);
    this.box = bounds(this.links.flatMap((link) => link.points));
    this.typicalLength = this.links
      .map((link) => Math.hypot(link.box[2] - link.box[0], link.box[3] - link.box[1]))
      .sort((a, b) => a - b)[this.links.length >> 1];
    const weight = (turn) => turn.share * this.byId.get(turn.source).lanes;
    const turns = (network.turns ?? [])
      .filter((turn) => turn.direction !== "back")
      .sort((a, b) => weight(b) - weight(a));
    for (const turn of turns) {
      const [source, target] = [this.byId.get(turn.source), this.byId.get(turn.target)];
      source.next.push(target);
      target.previous.push(source);
    }
  }

  /** A link's street, or else its id. */
  nameOf(id) {
    return this.byId.get(id)?.name || id;
  }

  /** The way that most traffic takes to and from a link. */
  routeThrough(link) {
    const route = [link];
    const fresh = (links) => links.find((other) => !route.includes(other));
    for (let next; route.length < LONGEST_ROUTE / 2 && (next = fresh(route[0].previous));) route.unshift(next);
    for (let next; route.length < LONGEST_ROUTE && (next = fresh(route.at(-1).next));) route.push(next);
    return route;
  }

  /** The route with the fewest links, or null. */
  routeBetween(first, last) {
    const cameFrom = new Map([[first, null]]);
    for (const link of cameFrom.keys()) {
      for (const next of link.next) if (!cameFrom.has(next)) cameFrom.set(next, link);
    }
    if (!cameFrom.has(last)) return null;
    const route = [];
    for (let link = last; link; link = cameFrom.get(link)) route.unshift(link);
    return route;
  }
}

/** [left, bottom, right, top] */
export function bounds(points) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [x, y] of points) {
    [box[0], box[1], box[2], box[3]] = [
      Math.min(box[0], x),
      Math.min(box[1], y),
      Math.max(box[2], x),
      Math.max(box[3], y),
    ];
  }
  return box;
}

/** The point and heading at a share of the way along a line. */
export function along(points, share) {
  const lengths = points.slice(1).map(([x, y], i) => Math.hypot(x - points[i][0], y - points[i][1]));
  const total = sum(lengths);
  let [left, i] = [share * total, 0];
  while (i < lengths.length - 1 && left > lengths[i]) left -= lengths[i++];
  const angle = Math.atan2(points[i + 1][1] - points[i][1], points[i + 1][0] - points[i][0]);
  return { x: points[i][0] + left * Math.cos(angle), y: points[i][1] + left * Math.sin(angle), angle, total };
}

export function distanceTo(points, x, y) {
  let least = Infinity;
  for (let i = 1; i < points.length; i++) {
    const [[ax, ay], [bx, by]] = [points[i - 1], points[i]];
    const share = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
    const t = Math.min(Math.max(share, 0), 1);
    least = Math.min(least, Math.hypot(ax + t * (bx - ax) - x, ay + t * (by - ay) - y));
  }
  return least;
}

// Draws status.json once a second. Whatever comes from the gateway is put in as text, never as markup.

/** @typedef {{requests: number, answers: number, errors: number, latency: number[]}} Counts */
/** @typedef {{host: string, state: string, transport: ?string, xdp: boolean, open_requests: number, counts: ?Counts}} Peer */
/** @typedef {{name: string, builtin: boolean, members: {peer: string, state: string, share: number}[], counts: ?Counts}} Pool */
/**
 * @typedef {object} Status
 * @property {string} host
 * @property {string} version
 * @property {boolean} ready
 * @property {number} interfaces
 * @property {number} open_requests
 * @property {number} locations
 * @property {?{up: boolean}} store
 * @property {{xdp: number, user: number}} requests
 * @property {number[]} bounds_us
 * @property {Counts} counts
 * @property {Peer[]} peers
 * @property {Pool[]} pools
 */
/** @typedef {{at: number, rates: number[], latencies: number[]}} Point */
/** @typedef {{scscf: ?{name: string}, disabled: boolean, sets: {state: string, impu: {identity: string}[]}[]}} Subscription */

const PERIOD_MS = 1000;
const [SHORTEST_SPAN_S, LONGEST_SPAN_S] = [30, 300];
const NOTHING = "–";
/** @type {Record<string, string>} */
const TONES = { up: "good", returning: "fair", drained: "fair", suspect: "fair", disabled: "fair" };

/** @type {Point[]} */
let points = [];
/** @type {?{at: number, status: Status}} */
let previous = null;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id @param {string} text @param {string} tone */
function show(id, text, tone = "") {
  Object.assign(element(id), { textContent: text, className: tone });
}

/** @param {string} text @param {string} tone */
const badge = (text, tone) => Object.assign(document.createElement("span"), { textContent: text, className: tone });

/** @param {number} value */
const amount = (value) => Number.isFinite(value) ? value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 }) : NOTHING;

/** @param {number} part @param {number} whole */
const percent = (part, whole) => whole > 0 ? `${Math.min(100 * part / whole, 100).toFixed(1)}%` : NOTHING;

/** @param {number} us */
function duration(us) {
  const [size, unit] = us < 1e3 ? [1, "µs"] : us < 1e6 ? [1e3, "ms"] : [1e6, "s"];
  return Number.isFinite(us) ? `${amount(us / size)} ${unit}` : NOTHING;
}

/**
 * As Prometheus does it: evenly within a bucket. NaN if there are no counts.
 * @param {number} fraction @param {number[]} counts @param {number[]} bounds
 */
function quantile(fraction, counts, bounds) {
  let rank = fraction * counts.reduce((sum, count) => sum + count, 0);
  for (const [index, count] of counts.entries()) {
    if (count > 0 && rank <= count) {
      const low = bounds[index - 1] || 0;
      return low + ((bounds[index] || low) - low) * rank / count;
    }
    rank -= count;
  }
  return NaN;
}

/**
 * What was added in each second between two readings.
 * @param {?Counts} now @param {Counts | null | undefined} before @param {number} seconds @returns {Counts}
 */
function ratesOf(now, before, seconds) {
  /** @param {(counts: Counts) => number} read */
  const rate = (read) => now && before ? (read(now) - read(before)) / seconds : NaN;
  return {
    requests: rate((counts) => counts.requests),
    answers: rate((counts) => counts.answers),
    errors: rate((counts) => counts.errors),
    latency: (now ? now.latency : []).map((_, index) => rate((counts) => counts.latency[index])),
  };
}

/** @param {string} id @param {(point: Point) => number[]} valuesOf @param {(value: number) => string} format */
function plot(id, valuesOf, format) {
  /** @param {string} name @param {Record<string, string | number>} attributes @param {string} text */
  const shape = (name, attributes, text = "") => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", name);
    Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, String(value)));
    return Object.assign(made, { textContent: text });
  };
  const [left, right, top, bottom] = [58, 556, 8, 148];
  const end = points[points.length - 1].at;
  const span = Math.max(end - points[0].at, SHORTEST_SPAN_S);
  const highest = Math.max(1, ...points.flatMap(valuesOf).filter(Number.isFinite));
  const decade = 10 ** Math.floor(Math.log10(highest));
  const ceiling = decade * ([1, 2, 4, 6, 8].find((step) => step * decade >= highest) || 10);
  /** @param {number} value */
  const y = (value) => bottom - (bottom - top) * value / ceiling;
  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 6, y: y(value) + 4 }, value ? format(value) : "0"),
  ]);
  const lines = valuesOf(points[0]).map((_, series) => {
    /** @param {Point | undefined} point */
    const isKnown = (point) => point !== undefined && Number.isFinite(valuesOf(point)[series]);
    const steps = points.map((point, index) => {
      const x = right - (right - left) * (end - point.at) / span;
      return isKnown(point) ? `${isKnown(points[index - 1]) ? "L" : "M"}${x} ${y(valuesOf(point)[series])}h0` : "";
    });
    return shape("path", { d: steps.join(""), class: ["one", "two", "three"][series] });
  });
  const times = [shape("text", { x: left + 50, y: 165 }, `${Math.round(span)} s ago`), shape("text", { x: right, y: 165 }, "now")];
  element(id).replaceChildren(...grid, ...times, ...lines.reverse());
}

/** @param {string} id @param {(string | Node | Node[])[][]} rows */
function fill(id, rows) {
  const body = /** @type {HTMLTableSectionElement} */ (element(id));
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    cells.forEach((cell) => row.insertCell().append(...[cell].flat()));
  }
}

/** @param {Pool} pool @param {Status} status */
function healthOf(pool, status) {
  const up = pool.members.filter((member) => TONES[member.state] === "good").length;
  if (pool.builtin) {
    return status.store && status.store.up ? badge("built in", "good") : badge("its store is down", "bad");
  }
  return badge(`${up} of ${pool.members.length} up`, up === 0 ? "bad" : up < pool.members.length ? "fair" : "good");
}

/** @param {Status} status @param {Status} before @param {number} seconds */
function drawTables(status, before, seconds) {
  /** @param {Counts} rates */
  const quality = (rates) => [amount(rates.errors), duration(quantile(0.99, rates.latency, status.bounds_us))];
  const pools = new Map(before.pools.map((pool) => [pool.name, pool.counts]));
  fill("pools", status.pools.map((pool) => {
    const rates = ratesOf(pool.counts, pools.get(pool.name), seconds);
    const members = pool.members.map(({ peer, state, share }) => badge(`${peer}: ${state}, ${share}%`, TONES[state] || "bad"));
    return [pool.name, healthOf(pool, status), members, amount(rates.requests), ...quality(rates)];
  }));
  const peers = new Map(before.peers.map((peer) => [peer.host, peer.counts]));
  const troubledFirst = [...status.peers].sort((a, b) => Number(a.state === "up") - Number(b.state === "up"));
  fill("peers", troubledFirst.map((peer) => {
    const rates = ratesOf(peer.counts, peers.get(peer.host), seconds);
    const connection = peer.transport ? `${peer.transport.toUpperCase()}, ${peer.xdp ? "XDP" : "socket"}` : NOTHING;
    const figures = [peer.open_requests, rates.requests, rates.answers].map(amount);
    return [peer.host, badge(peer.state, TONES[peer.state] || "bad"), connection, ...figures, ...quality(rates)];
  }));
}

/** @param {Status} status @param {number} at */
function draw(status, at) {
  // After a restart the counters begin again.
  const last = previous && previous.status.counts.requests <= status.counts.requests ? previous : { at, status };
  previous = { at, status };
  const [before, seconds] = [last.status, at - last.at];
  const rates = ratesOf(status.counts, before.counts, seconds);
  const xdp = (status.requests.xdp - before.requests.xdp) / seconds;
  const user = (status.requests.user - before.requests.user) / seconds;
  const latencies = [0.5, 0.99].map((fraction) => quantile(fraction, rates.latency, status.bounds_us));
  points = [...points.filter((point) => at - point.at <= LONGEST_SPAN_S), { at, rates: [xdp, user, rates.errors], latencies }];

  document.title = `${status.host} · dgw`;
  show("host", status.host);
  show("version", `dgw ${status.version}`);
  show("health", status.ready ? "serving" : "draining", status.ready ? "good" : "fair");
  show("rate", amount(xdp + user));
  show("share", status.interfaces ? percent(xdp, xdp + user) : "off");
  show("errors", percent(rates.errors, rates.answers));
  show("open", amount(status.open_requests));
  show("locations", amount(status.locations));
  show("store", !status.store ? "none" : status.store.up ? "up" : "down", status.store && !status.store.up ? "bad" : "");
  plot("rates", (point) => point.rates, amount);
  plot("latencies", (point) => point.latencies, duration);
  drawTables(status, before, seconds);
}

async function refresh() {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), 5 * PERIOD_MS);
  const status = await fetch("status.json", { signal: patience.signal }).then((answer) => answer.ok && answer.json()).catch(() => null);
  document.querySelectorAll("main").forEach((main) => main.classList.toggle("stale", !status));
  setTimeout(refresh, PERIOD_MS);
  if (status) {
    draw(status, performance.now() / 1000);
  } else {
    show("health", "the gateway does not answer", "bad");
  }
}

/** @param {string} id */
const typed = (id) => /** @type {HTMLInputElement} */ (element(id)).value.trim();

/** @param {string} path */
async function call(path) {
  const answer = await fetch(`api/v1/${path}`, { headers: { Authorization: `Bearer ${typed("token")}` } });
  const body = await answer.json();
  if (!answer.ok) {
    throw new Error(body.error);
  }
  return body;
}

/** @param {string} identity @returns {Promise<string[]>} */
async function describe(identity) {
  /** @type {{pool: string, matched: ?{kind: string, row: string, source: string}}} */
  const { pool, matched } = await call(`locate?identity=${encodeURIComponent(identity)}`);
  const why = matched ? `by the ${matched.kind} row ${matched.row} in the ${matched.source}` : "the default: no row matches";
  const lines = [`Pool ${pool}, ${why}`];
  if (previous && previous.status.pools.some(({ name, builtin }) => builtin && name === pool)) {
    /** @type {?Subscription} */
    const found = await call(`hss/subscriptions/${encodeURIComponent(identity)}`).catch((error) => (lines.push(error.message), null));
    lines.push(...(found ? found.sets : []).map((set) => `${set.impu.map((each) => each.identity).join(" ")}: ${set.state}`));
    lines.push(...(found && found.scscf ? [`S-CSCF ${found.scscf.name}`] : []), ...(found && found.disabled ? ["Disabled"] : []));
  }
  return lines;
}

element("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  describe(typed("identity")).then((lines) => show("found", lines.join("\n")), (error) => show("found", error.message, "bad"));
});
refresh();

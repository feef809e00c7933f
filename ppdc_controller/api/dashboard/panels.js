import { byId, clock, counted, html, percent, scaled, slotKey, svg, update, vnfLabel } from "./dom.js";

export const flowKey = ({ src, dst, chain, reply }) => [src, dst, chain, reply].join(" ");

// `before` is the placement that the decision found, where that is still known.
export function describeMoves({ moves, placement, action }, before = [], most = 8) {
  if (action === "hold") return "";
  const label = (record) => vnfLabel(record, [...placement, ...before]);
  const lacking = (records, others) => {
    const keys = new Set(others.map(slotKey));
    return records.filter((record) => !keys.has(slotKey(record)));
  };
  const changes = [
    ...moves.map((move) => `${label(move)} ${move.from} → ${move.to}`),
    ...(before.length ? lacking(placement, before) : []).map((record) => `new ${label(record)} on ${record.switch}`),
    ...lacking(before, placement).map((record) => `${label(record)} leaves ${record.switch}`),
  ];
  const parts = changes.length ? changes : placement.map((record) => `${label(record)} on ${record.switch}`);
  return parts.length > most ? `${parts.slice(0, most).join(", ")} and ${parts.length - most} more` : parts.join(", ");
}

export function drawFlows(flows, chosen) {
  const list = byId("flows");
  const hadFocus = list.contains(document.activeElement);
  // Rows keep their order while somebody is aiming at one.
  const held = list.matches(":hover, :has(:focus-visible)") ? [...list.children].map((row) => row.dataset.key) : [];
  const rank = (flow) => (held.includes(flowKey(flow)) ? held.indexOf(flowKey(flow)) : held.length);
  const rows = [...flows].sort((a, b) => rank(a) - rank(b)).map((flow) =>
    html("button", { class: "flow", "data-key": flowKey(flow), "aria-pressed": flowKey(flow) === chosen },
      html("span", {}, `${flow.src} → ${flow.src === flow.dst ? "many" : flow.dst}`),
      html("span", { class: "note" }, flow.reply ? `${flow.chain}, reply` : flow.chain),
      html("span", {}, scaled(flow.rate, "B/s"))));
  const none = "No traffic in any chain. What matches no chain is not counted.";
  update(list, rows.length ? rows : [html("p", { class: "note" }, none)]);
  if (hadFocus && !list.contains(document.activeElement)) list.focus({ preventScroll: true });
}

export function describeTrace(trace, placement) {
  if (!trace?.legs?.length) return trace?.dropped ?? "";
  const { legs, vnfs, dropped, dropped_at: end } = trace;
  const stops = legs.map((leg, i) => (vnfs[i] ? `${vnfLabel(vnfs[i], placement)} on ${leg.target}` : leg.target));
  const terms = (match) => Object.entries(match).map((term) => term.join(" ")).join(", ");
  const some = (list) => list.slice(0, 3).map(terms).join("; or ") + (list.length > 3 ? `; and ${list.length - 3} more` : "");
  return [
    [legs[0].source, ...stops].join(" → ") + (dropped ? "" : ` (cost ${trace.cost})`),
    vnfs.length && `Chain ${trace.chain}, replica ${vnfs[0].replica}.`,
    legs.some((leg) => new Set(leg.links.map(([from]) => from)).size < leg.links.length)
      && "Every path of equal cost is lit; the switches choose among them by a hash.",
    ...trace.filters.flatMap(({ vnf, switch: at, allow, deny }) => [
      allow && `${vnf} on ${at} passes only what has ${some(allow)}.`,
      deny.length && `${vnf} on ${at} drops any of it with ${some(deny)}.`]),
    ...trace.taps.map((each) => `${each.vnf} on ${each.switch} gets a copy.`),
    dropped && `Dropped on ${end.switch}: ${dropped}.`,
  ].filter(Boolean).join("\n");
}

// A cluster's warnings and the count of a long run are the only ones that are not alarms.
export function problems({ alarms, warnings }) {
  const known = new Set(alarms.map(({ message }) => message));
  const others = warnings.filter((text) => !known.has(text) && !/^and \d+ more of the kind/.test(text));
  return [...others.map((message) => ({ message })), ...alarms];
}

export function drawAlarms(alarms) {
  byId("alarms").hidden = !alarms.length;
  update(byId("alarms"), alarms.map(({ id, since, message, dismissible }) =>
    html("div", { class: "alarm", "data-key": id ?? message },
      html("span", {}, since ? html("span", { class: "note" }, `since ${clock(since)} `) : "", message),
      dismissible ? html("button", { "data-alarm": id }, "Dismiss") : "")));
}

const rounded = (value) => Number(value.toPrecision(3));

function gauge(name, used, limit, text) {
  const over = limit !== null && used > limit * (1 + 1e-6);
  const bar = limit === null || used === null ? "" : html("meter", { value: over ? 1 : used / (limit || 1), "aria-label": name });
  return html("div", { class: over ? "gauge over" : "gauge", "data-key": name },
    html("strong", {}, name), bar, html("span", {}, over ? `${text}: over the limit` : text));
}

export function drawUsage({ servers, chains }) {
  // A panel by itself takes the whole row.
  for (const [id, own, other] of [["servers", servers, chains], ["chains", chains, servers]]) {
    byId(`${id}-panel`).hidden = !own.length;
    byId(`${id}-panel`).classList.toggle("alone", !other.length);
  }
  const share = ({ used, cores }) => (cores === null || !used ? 0 : used / cores);
  update(byId("servers"), [...servers].sort((a, b) => share(b) - share(a)).map(({ switch: name, used, cores }) =>
    gauge(name, used, cores, cores === null ? `${rounded(used)} cores, no limit` : `${rounded(used)} of ${counted(cores, "core")}`)));
  const ms = (seconds) => `${rounded(1e3 * seconds)} ms`;
  update(byId("chains"), chains.map(({ chain, delay, max_delay: bound, required, refused }) => {
    if (refused) {
      return html("div", { class: "gauge over", "data-key": chain },
        html("strong", {}, chain), html("span", {}, `refused, and its traffic is dropped: ${refused}`));
    }
    const text = bound === null ? "no bound" : delay === null ? `at most ${ms(bound)}` : `${ms(delay)} of ${ms(bound)}`;
    return gauge(chain, delay, bound, required ? text : `${text}, optional`);
  }));
}

export function drawEvents(events) {
  const rows = events.map(({ id, time, transition, message }) =>
    html("div", { class: `event ${transition}`, "data-key": id }, html("span", { class: "note" }, `${clock(time)} `), message));
  update(byId("events"), rows.length ? rows : [html("p", { class: "note" }, "None yet.")]);
}

export function drawDecisions(decisions) {
  const list = byId("decisions");
  const newest = `${decisions[0]?.id} ${decisions[0]?.time}`;
  if (list.dataset.newest === newest) return;
  list.dataset.newest = newest;
  // A steady network holds every period; one line says so.
  const shown = decisions.filter((each, i) => each.action !== "hold" || each.reason !== decisions[i - 1]?.reason);
  list.replaceChildren(...shown.map((each) => html("div", { class: "decision" },
    html("span", { class: "note" }, `${clock(each.time)} #${each.id} ${each.trigger} `),
    html("strong", {}, each.action), ` ${describeMoves(each, decisions[decisions.indexOf(each) + 1]?.placement)}`,
    html("div", { class: "note" }, each.reason),
    each.bottleneck ? html("div", { class: "note" }, `fullest: ${each.bottleneck}, ${percent(each.max_utilization)}`) : "")));
  if (!shown.length) list.append(html("p", { class: "note" }, "None yet."));
}

export function drawCosts(costs, migrations) {
  const canvas = byId("costs");
  const { width, height } = canvas.getBoundingClientRect();
  if (costs.length < 2) {
    return canvas.replaceChildren(svg("text", { class: "note", x: width / 2, y: height / 2 }, "No samples yet."));
  }
  const [first, last] = [costs[0][0], costs.at(-1)[0]];
  const top = Math.max(10, ...costs.map(([, cost]) => cost)) * 1.05;
  const [left, floor] = [52, height - 20];
  const x = (time) => left + (time - first) / (last - first) * (width - left - 6);
  const y = (cost) => floor - cost / top * (floor - 14);
  canvas.replaceChildren(
    ...[0, top / 2, top].flatMap((cost) => [
      svg("line", { class: "rule", x1: left, x2: width, y1: y(cost), y2: y(cost) }),
      svg("text", { class: "note end", x: left - 6, y: y(cost) }, scaled(cost)),
    ]),
    svg("text", { class: "note start", x: left, y: height - 7 }, clock(first)),
    svg("text", { class: "note end", x: width, y: height - 7 }, clock(last)),
    ...migrations.filter((time) => time >= first && time <= last).flatMap((time) => [
      svg("line", { class: "migration", x1: x(time), x2: x(time), y1: 10, y2: floor }),
      svg("text", { class: "marker", x: x(time), y: 6 }, "▼"),
    ]),
    svg("polyline", { class: "curve", points: costs.map(([time, cost]) => `${x(time)},${y(cost)}`).join(" ") }),
  );
}

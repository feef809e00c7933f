import { byId, clock, html, percent, scaled, slotKey, svg, vnfLabel } from "./dom.js";

export const flowKey = ({ src, dst, chain, reply }) => [src, dst, chain, reply].join(" ");

// `before` is the placement that the decision found, where that is still known.
export function describeMoves({ moves, placement, action }, before = []) {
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
  return parts.length > 8 ? `${parts.slice(0, 8).join(", ")} and ${parts.length - 8} more` : parts.join(", ");
}

// Rows are kept and updated, so that a click or the focus survives a refresh.
export function drawFlows(flows, chosen, choose) {
  const list = byId("flows");
  if (!flows.length) return list.replaceChildren(html("p", { class: "note" }, "No traffic."));
  const old = new Map([...list.children].map((row) => [row.dataset.key, row]));
  const rows = flows.map((flow) => {
    const key = flowKey(flow);
    const row = old.get(key) ?? html("button", { class: "flow", "data-key": key },
      html("span", {}, `${flow.src} → ${flow.src === flow.dst ? "many" : flow.dst}`),
      html("span", { class: "note" }, flow.reply ? `${flow.chain}, reply` : flow.chain),
      html("span", {}, ""));
    row.lastChild.firstChild?.remove();
    row.lastChild.append(scaled(flow.rate, "B/s"));
    row.setAttribute("aria-pressed", key === (chosen && flowKey(chosen)));
    row.onclick = () => choose(flow);
    return row;
  });
  for (const row of old.values()) if (!rows.includes(row)) row.remove();
  rows.forEach((row, i) => list.children[i] === row || list.insertBefore(row, list.children[i] ?? null));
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

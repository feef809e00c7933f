import { byId, classes, counted, describeVnf, percent, scaled, slotKey, svg, update, vnfLabel } from "./dom.js";
import { drainStates } from "./draining.js";

const COLOURS = ["#1f5fbf", "#1a7f46", "#8a3fc0", "#a85a00", "#5b5f97", "#0b7c87"];
const MARGIN = { side: 16, top: 44, bottom: 46 };
const BOX_HEIGHT = 22;
const BADGE_HEIGHT = 17;

export function drawFabric(overview, { trace, preview, selected }) {
  const canvas = byId("fabric");
  const { width, height } = canvas.getBoundingClientRect();
  const states = drainStates(overview.status);
  const at = new Map(overview.switches.map((each) => [each.name, {
    ...each,
    drained: states.get(each.name),
    x: MARGIN.side + each.x * (width - 2 * MARGIN.side),
    y: MARGIN.top + each.y * (height - MARGIN.top - MARGIN.bottom),
  }]));
  const switches = [...at.values()];
  const box = boxWidth(switches, width);
  const legs = trace?.legs ?? [];
  const path = legs.flatMap((leg) => leg.links);
  const lit = new Set([...path.flat(), ...legs.map((leg) => leg.source)]);
  const alarmed = new Set(overview.status.alarms.flatMap((alarm) => alarm.switches));
  const passed = new Set(trace?.vnfs?.slice(0, legs.length).map(slotKey));
  const planned = preview?.placement.filter((record) =>
    !overview.placement.some((now) => slotKey(now) === slotKey(record) && now.switch === record.switch));
  const marks = (record) => ({
    fault: !record.healthy && "down",
    pinned: record.pinned,
    lit: passed.has(slotKey(record)),
    drops: Boolean(trace?.dropped_at) && slotKey(trace.dropped_at) === slotKey(record),
    selected: slotKey(record) === selected,
  });
  canvas.classList.toggle("aiming", Boolean(selected));
  update(canvas, [
    svg("g", {}, ...pods(switches, box)),
    svg("g", {}, ...links(overview.links, at, path)),
    svg("g", {}, ...switches.map((each) => drawSwitch(each, box, lit.has(each.name), alarmed.has(each.name)))),
    svg("g", {}, ...vnfs([...overview.vnfs, ...overview.standbys], planned ?? [], at, marks, width)),
  ]);
}

function boxWidth(switches, width) {
  const rows = {};
  for (const { tier } of switches) rows[tier] = (rows[tier] ?? 0) + 1;
  const longest = Math.max(2, ...switches.map(({ name }) => name.length));
  const perRow = rows.null ? 2 * Math.sqrt(rows.null) : 1.25 * Math.max(1, ...Object.values(rows));
  return Math.max(4, Math.min(16 + 7.5 * longest, 130, width / perRow));
}

function pods(switches, box) {
  const numbers = new Set(switches.map(({ pod }) => pod).filter((pod) => pod !== null));
  return [...numbers].flatMap((number) => {
    const own = switches.filter(({ pod }) => pod === number);
    const [xs, ys] = [own.map(({ x }) => x), own.map(({ y }) => y)];
    const [left, right] = [Math.min(...xs) - box / 2 - 3, Math.max(...xs) + box / 2 + 3];
    const [top, bottom] = [Math.min(...ys) - 36, Math.max(...ys) + MARGIN.bottom - 2];
    return [
      svg("rect", { class: "pod", x: left, y: top, width: right - left, height: bottom - top, rx: 8 }),
      svg("text", { class: "note", x: (left + right) / 2, y: bottom - 9 }, `pod ${number}`),
    ];
  });
}

function links(all, at, path) {
  const busiest = Math.max(10_000, ...all.map(({ rate }) => rate)); // so that LLDP stays thin
  const [fullest] = all.filter(({ utilization }) => utilization >= 0.005).sort((a, b) => b.utilization - a.utilization);
  byId("scale").textContent = [
    all.some(({ rate }) => rate === busiest) && `thickest link: ${scaled(busiest, "B/s")}`,
    fullest && `fullest: ${fullest.source} – ${fullest.target}, ${percent(fullest.utilization)}`,
  ].filter(Boolean).join("; ");
  const lit = new Set(path.flatMap(([a, b]) => [`${a}\n${b}`, `${b}\n${a}`]));
  const drawn = all.filter(({ source, target }) => at.has(source) && at.has(target)).map((link) => (
    { ...link, lit: lit.has(`${link.source}\n${link.target}`), share: link.rate / busiest }
  ));
  return drawn.sort((a, b) => a.lost - b.lost || a.lit - b.lit || a.share - b.share).flatMap((link) => {
    const { source, target, lit, share, congested, lost, cables } = link;
    const [a, b] = [at.get(source), at.get(target)];
    const planned = Boolean(a.drained || b.drained);
    const facts = [
      cables && scaled(link.rate, "B/s"),
      link.utilization !== null && `${percent(link.utilization)} full`,
      congested && "congested",
      lost && (cables ? `${lost} of ${lost + cables} cables down` : "down"),
    ];
    const title = () => svg("title", {}, `${source} – ${target}: ${facts.filter(Boolean).join(", ")}`);
    const line = svg("line", {
      class: classes("link", { loaded: share > 0.03, congested, lit, down: !cables, planned }),
      "data-key": [source, target].sort().join(" "),
      x1: a.x, y1: a.y, x2: b.x, y2: b.y,
      "stroke-width": Math.max(lit ? 3 : 0, lost ? 1.5 : 0, (all.length > 100 ? 0.5 : 1) + 7 * share),
    }, title());
    const isCut = lost && !planned && !a.down && !b.down;
    return isCut ? [line, svg("text", { class: "cut", x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 }, "✕", title())] : [line];
  });
}

// A name is drawn however small, so that zooming in shows it.
function drawSwitch({ name, x, y, hosts, down, drained }, box, lit, alarmed) {
  const size = Math.min(12, 0.9 * box / (0.62 * name.length));
  return svg("g", { class: classes("switch", { lit, alarmed, down: down && !drained, drained }), "data-key": name, "data-name": name },
    svg("title", {}, [name, hosts && `${hosts} hosts`, drained ?? (down && "down")].filter(Boolean).join(", ")),
    svg("rect", { x: x - box / 2, y: y - BOX_HEIGHT / 2, width: box, height: BOX_HEIGHT, rx: 4 }),
    svg("text", { x, y, "font-size": size }, name),
    down || drained ? svg("text", { class: drained ? "note" : "fault", x, y: y + 20 }, drained ?? "down") : "",
    hosts && !down && !drained && box >= 14 ? svg("text", { class: "note", x, y: y + 20 }, hosts <= 4 ? "•".repeat(hosts) : `${hosts}`) : "");
}

function vnfs(placement, planned, at, marks, room) {
  const records = [...placement, ...planned];
  const chains = [...new Set(records.map(({ chain }) => chain))];
  const taken = [];
  return records.filter((record) => at.has(record.switch)).map((record) => {
    const isPlanned = planned.includes(record);
    const standby = record.standby && `standby, ${record.standby.replace("_", " ")}`;
    const { fault, pinned, lit, drops, selected } = isPlanned || standby ? {} : marks(record);
    const full = vnfLabel(record, records);
    const name = full.length > 18 ? `${full.slice(0, 17)}…` : full;
    const label = `${pinned ? "⚑ " : ""}${name}${record.restarts ? ` ↻${record.restarts}` : ""}${fault ? ` ${fault}` : drops ? " drops" : standby ? " standby" : ""}`;
    const restarts = record.restarts && counted(record.restarts, "restart");
    const width = 12 + 6.6 * label.length;
    const { x, y } = freeSpot(at.get(record.switch), width, taken, room);
    const title = [describeVnf(record), fault, restarts, pinned && "pinned", isPlanned && "planned", standby].filter(Boolean).join(", ");
    return svg("g", {
      class: classes("vnf", { planned: isPlanned, standby, faulty: fault, pinned, lit, drops }),
      "data-key": `${isPlanned ? "planned " : standby ? "standby " : ""}${slotKey(record)}`,
      "data-vnf": record.vnf,
      "data-switch": record.switch,
      ...(isPlanned || standby ? {} : { role: "button", tabindex: 0, "aria-pressed": selected, "aria-label": title }),
    },
    svg("title", {}, title),
    svg("rect", {
      x: x - width / 2, y: y - BADGE_HEIGHT / 2, width, height: BADGE_HEIGHT, rx: 8,
      fill: COLOURS[chains.indexOf(record.chain) % COLOURS.length],
    }),
    svg("text", { x, y }, label));
  });
}

// Above the switch, clear of other badges; below it once there is no room above.
function freeSpot(home, width, taken, room) {
  const step = BADGE_HEIGHT + 2;
  const x = Math.min(Math.max(home.x, width / 2), room - width / 2);
  const clashes = (y) => taken.some((o) => Math.abs(o.y - y) < step && Math.abs(o.x - x) < (o.width + width) / 2);
  let y = home.y - 21;
  while (y > step / 2 && clashes(y)) y -= step;
  if (y <= step / 2) for (y = home.y + 21; clashes(y); y += step);
  taken.push({ x, y, width });
  return { x, y };
}

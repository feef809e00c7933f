import { byId, percent, scaled, slotKey, svg, vnfLabel } from "./dom.js";

const COLOURS = ["#1f5fbf", "#1a7f46", "#8a3fc0", "#a85a00", "#b0306a", "#0b7c87"];
const MARGIN = { side: 16, top: 44, bottom: 46 };
const BOX_HEIGHT = 22;
const BADGE_HEIGHT = 17;

export function drawFabric(overview, trace, preview) {
  const canvas = byId("fabric");
  const { width, height } = canvas.getBoundingClientRect();
  const at = new Map(overview.switches.map((each) => [each.name, {
    ...each,
    x: MARGIN.side + each.x * (width - 2 * MARGIN.side),
    y: MARGIN.top + each.y * (height - MARGIN.top - MARGIN.bottom),
  }]));
  const switches = [...at.values()];
  const box = boxWidth(switches, width);
  const path = trace?.switches ?? [];
  const planned = preview?.placement.filter((record) =>
    !overview.placement.some((now) => slotKey(now) === slotKey(record) && now.switch === record.switch));
  canvas.replaceChildren(
    ...pods(switches, box),
    ...links(overview.links, at, path),
    ...switches.map((each) => drawSwitch(each, box, path.includes(each.name))),
    ...vnfs(overview.placement, planned ?? [], at),
  );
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
  const lit = new Set(path.slice(1).flatMap((name, i) => [`${path[i]}\n${name}`, `${name}\n${path[i]}`]));
  const drawn = all.filter(({ source, target }) => at.has(source) && at.has(target)).map((link) => (
    { ...link, lit: lit.has(`${link.source}\n${link.target}`), share: link.rate / busiest }
  ));
  return drawn.sort((a, b) => a.lit - b.lit || a.share - b.share).map((link) => {
    const [a, b] = [at.get(link.source), at.get(link.target)];
    return svg("line", {
      class: `link${link.share > 0.03 ? " loaded" : ""}${link.congested ? " congested" : ""}${link.lit ? " lit" : ""}`,
      x1: a.x, y1: a.y, x2: b.x, y2: b.y,
      "stroke-width": Math.max(link.lit ? 3 : 0, (all.length > 100 ? 0.5 : 1) + 7 * link.share),
    }, svg("title", {}, `${link.source} – ${link.target}: ${scaled(link.rate, "B/s")}${
      link.utilization === null ? "" : `, ${percent(link.utilization)} full`}${link.congested ? ", congested" : ""}`));
  });
}

function drawSwitch({ name, x, y, hosts }, box, lit) {
  const size = Math.min(12, (box - 3) / (0.6 * name.length));
  return svg("g", { class: `switch${lit ? " lit" : ""}`, "data-name": name },
    svg("title", {}, hosts ? `${name}, ${hosts} hosts` : name),
    svg("rect", { x: x - box / 2, y: y - BOX_HEIGHT / 2, width: box, height: BOX_HEIGHT, rx: 4 }),
    size >= 7 ? svg("text", { x, y, "font-size": size }, name) : "",
    hosts && box >= 14 ? svg("text", { class: "note", x, y: y + 20 }, hosts <= 4 ? "•".repeat(hosts) : `${hosts}`) : "");
}

function vnfs(placement, planned, at) {
  const records = [...placement, ...planned];
  const chains = [...new Set(records.map(({ chain }) => chain))];
  const taken = [];
  return records.filter((record) => at.has(record.switch)).map((record) => {
    const full = vnfLabel(record, records);
    const label = full.length > 18 ? `${full.slice(0, 17)}…` : full;
    const width = 12 + 6.6 * label.length;
    const { x, y } = freeSpot(at.get(record.switch), width, taken);
    return svg("g", {
      class: `vnf${planned.includes(record) ? " planned" : ""}`,
      "data-vnf": record.vnf,
      "data-switch": record.switch,
    },
    svg("title", {}, `${record.vnf} of chain ${record.chain}, replica ${record.replica}, on ${record.switch}`),
    svg("rect", {
      x: x - width / 2, y: y - BADGE_HEIGHT / 2, width, height: BADGE_HEIGHT, rx: 8,
      fill: COLOURS[chains.indexOf(record.chain) % COLOURS.length],
    }),
    svg("text", { x, y }, label));
  });
}

// Above the switch, clear of other badges; below it once there is no room above.
function freeSpot(home, width, taken) {
  const step = BADGE_HEIGHT + 2;
  const x = Math.max(home.x, width / 2);
  const clashes = (y) => taken.some((o) => Math.abs(o.y - y) < step && Math.abs(o.x - x) < (o.width + width) / 2);
  let y = home.y - 21;
  while (y > step / 2 && clashes(y)) y -= step;
  if (y <= step / 2) for (y = home.y + 21; clashes(y); y += step);
  taken.push({ x, y, width });
  return { x, y };
}

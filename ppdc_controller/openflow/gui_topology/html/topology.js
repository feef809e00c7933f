// Draws what Ryu's rest_topology reports. Names only ever become text nodes.

const [summary, graph, rules] = ["summary", "graph", "rules"].map((id) => document.getElementById(id));
const SPACING = 80;

async function get(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(`${path} answered ${response.status}`);
  return response.json();
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

async function listRules(dpid) {
  const number = BigInt(`0x${dpid}`);
  const found = Object.values(await get(`stats/flow/${number}`)).flat();
  const line = (rule) =>
    `table ${rule.table_id} priority ${rule.priority} packets ${rule.packet_count} ` +
    `${JSON.stringify(rule.match)} ${JSON.stringify(rule.actions)}`;
  rules.textContent = [`Switch ${number}`, ...found.map(line)].join("\n");
}

// Hosts are the bottom row, and each switch stands as many rows up as it is hops from one.
function rows(switches, hosts, edges) {
  const left = new Set(switches);
  const found = hosts.length ? [hosts] : [];
  while (left.size) {
    const below = new Set(found.at(-1));
    const near = edges.flatMap(([a, b]) => (below.has(a) ? [b] : below.has(b) ? [a] : []));
    const row = [...new Set(near)].filter((id) => left.has(id)).sort();
    found.push(row.length ? row : [[...left][0]]);
    for (const id of found.at(-1)) left.delete(id);
  }
  return found.reverse();
}

function draw(switches, links, hosts) {
  const dpids = switches.map(({ dpid }) => dpid).sort();
  const cables = new Map(links.map(({ src, dst }) => [
    [src, dst].map((end) => end.dpid + end.port_no).sort().join(), [src.dpid, dst.dpid],
  ]));
  hosts.sort((a, b) => (a.port.dpid + a.port.port_no).localeCompare(b.port.dpid + b.port.port_no));
  const access = hosts.map((host) => [host.mac, host.port.dpid]);
  const layers = rows(dpids, hosts.map(({ mac }) => mac), [...cables.values(), ...access]);
  const width = SPACING * Math.max(6, ...layers.map((row) => row.length));
  const at = new Map(layers.flatMap((row, y) =>
    row.map((id, x) => [id, [((x + 0.5) * width) / row.length, (y + 0.5) * SPACING]])));
  const lines = (kind, edges) => edges.filter((ends) => ends.every((id) => at.has(id))).map(([a, b]) =>
    svg("line", { class: kind, x1: at.get(a)[0], y1: at.get(a)[1], x2: at.get(b)[0], y2: at.get(b)[1] }));
  const node = (kind, id, label) =>
    svg("g", { class: kind, transform: `translate(${at.get(id)})` }, svg("circle", { r: 18 }), svg("text", {}, label));

  graph.setAttribute("viewBox", `0 0 ${width} ${layers.length * SPACING}`);
  graph.replaceChildren(
    ...lines("link", [...cables.values()]),
    ...lines("access", access),
    ...hosts.map((host) => node("host", host.mac, host.ipv4[0] ?? host.mac)),
    ...dpids.map((dpid) => {
      const element = node("switch", dpid, BigInt(`0x${dpid}`).toString());
      element.onclick = () => listRules(dpid).catch((error) => (rules.textContent = error.message));
      return element;
    }),
  );
  const hint = dpids.length > 1 && !cables.size ? ". Links need --observe-links." : "";
  summary.textContent = `${dpids.length} switches, ${cables.size} links, ${hosts.length} hosts${hint}`;
}

let drawn;
for (;;) {
  try {
    const lists = await Promise.all(["switches", "links", "hosts"].map((kind) => get(`v1.0/topology/${kind}`)));
    if (drawn !== (drawn = JSON.stringify(lists))) draw(...lists);
  } catch (error) {
    summary.textContent = `The controller does not answer: ${error.message}`;
    drawn = undefined;
  }
  await new Promise((resolve) => setTimeout(resolve, 2000));
}

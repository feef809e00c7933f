// Names come from the network, so they only ever become text nodes and attribute values.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes these the children, reusing what is there, by `data-key` or else in order. So the focus, a
// press, a tooltip or selected text outlasts a refresh. Listeners belong on the parent.
export function update(parent, children) {
  const kind = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const node of [...parent.childNodes].reverse()) {
    if (!spare.has(kind(node))) spare.set(kind(node), []);
    spare.get(kind(node)).push(node);
  }
  const wanted = children.filter(Boolean).map((child) => {
    const fresh = typeof child === "string" ? document.createTextNode(child) : child;
    const old = spare.get(kind(fresh))?.pop();
    if (old && !old.isEqualNode(fresh)) copy(fresh, old);
    return old ?? fresh;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    // Moving an element takes its focus away, so the others go round it.
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function copy(fresh, old) {
  if (fresh.nodeType === Node.TEXT_NODE) return void (old.data = fresh.data);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  update(old, [...fresh.childNodes]);
}

// Hides the element while it has nothing to say.
export function say(id, text) {
  update(byId(id), [text]);
  byId(id).hidden = !text;
}

export const classes = (base, flags) => [base, ...Object.keys(flags).filter((name) => flags[name])].join(" ");

export function scaled(value, unit = "") {
  const step = Math.min(4, Math.max(0, Math.floor(Math.log10(value || 1) / 3)));
  const digits = Number((value / 1000 ** step).toPrecision(3));
  return `${digits} ${["", "k", "M", "G", "T"][step]}${unit}`.trim();
}

export const clock = (seconds) =>
  new Date(seconds * 1000).toLocaleTimeString([], { hour12: false });

export const slotKey = ({ chain, replica, vnf }) => `${chain}/${replica}/${vnf}`;

// As short as still tells this VNF from the others in the placement.
export function vnfLabel(record, placement) {
  const ambiguous = placement.some((other) => other.chain !== record.chain && other.vnf === record.vnf);
  const copied = placement.some((other) => other.chain === record.chain && other.replica);
  return `${ambiguous ? `${record.chain}/` : ""}${record.vnf}${copied ? `#${record.replica}` : ""}`;
}

export const percent = (share) => `${Math.round(100 * share)}%`;

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export const describeVnf = (record) =>
  `${record.vnf} of chain ${record.chain}, replica ${record.replica}, on ${record.switch}`;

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

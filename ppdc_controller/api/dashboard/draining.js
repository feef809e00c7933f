// The control that drains a switch for maintenance, and releases it.

import { byId, html, update } from "./dom.js";
import { call } from "./rest.js";

// `act` runs a request, and shows the sentence that it gives.
export function listenForDrains(act, redraw) {
  byId("maintained").onchange = redraw;
  byId("maintenance").onsubmit = (event) => {
    event.preventDefault();
    const name = encodeURIComponent(byId("maintained").value);
    const route = `/switches/${name}/drain?server=${byId("whole-server").checked}`;
    act(() => (event.submitter?.id === "release" ? release(route) : drain(route)));
  };
}

async function drain(route) {
  const { drained } = await call("PUT", route);
  const hosts = drained.flatMap((each) => each.hosts);
  const cut = hosts.length ? ` That cuts off ${hosts.join(", ")}.` : "";
  return `${drained.map((each) => each.switch).join(", ")} can be turned off.${cut}`;
}

async function release(route) {
  const { released } = await call("DELETE", route);
  return released.length ? `Released ${released.join(", ")}.` : "It was not drained.";
}

export const drainStates = (status) => new Map(status.drained.map((each) => [each.switch, each.state]));

export function drawDraining(overview, locked) {
  const states = drainStates(overview.status);
  const names = new Set([...overview.switches.map(({ name }) => name), ...states.keys()]);
  const label = (name) => (states.has(name) ? `${name} (${states.get(name)})` : name);
  byId("maintenance").hidden = !names.size;
  update(byId("maintained"), [
    html("option", { value: "" }, "a switch…"),
    ...[...names].map((name) => html("option", { "data-key": name, value: name }, label(name))),
  ]);
  byId("drain").disabled = locked;
  byId("release").disabled = locked || !states.has(byId("maintained").value);
}

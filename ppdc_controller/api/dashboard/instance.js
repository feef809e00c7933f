// The counters and log of the chosen VNF. They come from its agent, so only while they are open.

import { byId, clock, counted, say, scaled, slotKey } from "./dom.js";
import { call, Refused } from "./rest.js";

export async function refreshInstance(chosen) {
  const record = chosen();
  if (!record || !byId("instance").open) return;
  const { chain, replica, vnf } = record;
  const [counters, log] = await Promise.all([
    read("/vnfs", ({ vnfs }) => describeCounters(vnfs.find((each) => slotKey(each) === slotKey(record) && !each.finishing && !each.standby))),
    read(`/vnfs/${encodeURIComponent(vnf)}/log?${new URLSearchParams({ chain, replica })}`, describeLogs),
  ]);
  if (!chosen() || slotKey(chosen()) !== slotKey(record)) return;
  say("counters", counters);
  say("log", log);
}

export function clearInstance() {
  for (const id of ["counters", "log"]) say(id, "");
}

const read = (route, describe) =>
  call("GET", route).then(describe, (error) => (error instanceof Refused ? error.message : "No answer."));

function describeCounters(instance) {
  if (!instance) return "";
  const { packets_in: taken, packets_out: sent, connections, drops, backends, deaths } = instance;
  return [
    instance.fault,
    instance.counters_error,
    taken !== null && `Packets: ${scaled(taken)} in, ${scaled(sent)} out`,
    connections !== null && counted(connections, "connection"),
    ...(drops ?? []).filter(({ packets }) => packets).map(({ rule, packets }) => `${rule} dropped ${counted(packets, "packet")}`),
    ...(backends ?? []).map(({ address, healthy }) => `Backend ${address}: ${healthy ? "healthy" : "dead"}`),
    ...deaths.map(({ time, cause }) => `Died at ${clock(time)}: ${cause}`),
  ].filter(Boolean).join("\n");
}

const describeLogs = ({ logs }) => logs.map((each) =>
  `── on ${each.switch}${each.died ? `, until ${clock(each.died)}` : ""}\n${each.error ?? (each.text || "The log is empty.")}`).join("\n");

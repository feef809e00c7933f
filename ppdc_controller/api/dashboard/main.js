import { byId, scaled } from "./dom.js";
import { drawFabric } from "./fabric.js";
import { describeMoves, drawCosts, drawDecisions, drawFlows, flowKey } from "./panels.js";

const REFRESH_MS = 1000;
const state = { overview: null, flow: null, trace: null, preview: null, lost: null, refused: null, busy: false };

class Unauthorized extends Error {}

async function call(method, route, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/v1${route}`, {
    method,
    body: body && JSON.stringify(body),
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(method === "GET" ? 5000 : 120_000),
    redirect: "manual",
  });
  if (response.type === "opaqueredirect") {
    location.reload(); // this controller is now a standby, and sends the page to the leader
    throw new Error("going to the leader");
  }
  const answer = await response.json();
  if (!response.ok) throw new (response.status === 401 ? Unauthorized : Error)(answer.error);
  return answer;
}

async function refresh() {
  try {
    const overview = await call("GET", "/overview");
    // A preview starts from a placement, which the periodic planner may have changed since.
    if (JSON.stringify(overview.placement) !== JSON.stringify(state.overview?.placement)) state.preview = null;
    state.overview = overview;
    state.lost = null;
    state.trace = await traceChosen();
  } catch (error) {
    state.lost = error;
  }
  draw();
}

async function traceChosen() {
  if (!state.flow || !state.overview.status.ready) return null;
  const { src, dst, chain, reply } = state.flow;
  try {
    return await call("GET", `/trace?${new URLSearchParams({ src, dst, chain, reply })}`);
  } catch {
    return (state.flow = null); // its host or its chain has gone
  }
}

function choose(flow) {
  state.flow = state.flow && flowKey(state.flow) === flowKey(flow) ? null : flow;
  refresh();
}

function draw() {
  const { overview, lost, preview, trace } = state;
  const status = overview?.status;
  const locked = lost instanceof Unauthorized;
  byId("login").hidden = !locked;
  byId("state").textContent = locked ? "locked" : lost ? "controller gone" : status.ready ? "ready" : "not ready";
  byId("state").className = !lost && status.ready ? "ready" : "";
  byId("banner").textContent = notices().join("\n");
  byId("banner").hidden = !notices().length;
  byId("replan").disabled = Boolean(lost) || !status.switches || state.busy;
  byId("apply").disabled = Boolean(lost) || state.busy;
  document.querySelector("main").classList.toggle("stale", Boolean(lost));
  if (!overview) return;

  byId("counts").textContent = ["switches", "links", "hosts", "flows"].map((n) => `${status[n]} ${n}`).join(" · ");
  byId("unpin").hidden = !status.pinned;
  byId("shape").textContent = overview.shape ?? "";
  byId("empty").hidden = status.switches > 0;
  byId("path").textContent = trace ? `${trace.switches.join(" → ")} (cost ${trace.cost})` : "";
  byId("preview").hidden = !preview;
  if (preview) describePreview(preview);
  drawFabric(overview, trace, preview);
  drawFlows(overview.flows, state.flow, choose);
  drawCosts(overview.costs, overview.migrations);
  drawDecisions(overview.decisions);
}

function notices() {
  if (state.lost instanceof Unauthorized) return sessionStorage.getItem("token") ? ["That token was refused."] : [];
  if (state.lost) return ["The controller does not answer. What is shown is out of date; still trying."];
  const { switches, reason, warnings } = state.overview.status;
  return [state.refused, switches && reason, ...warnings].filter(Boolean);
}

function describePreview(preview) {
  const holds = preview.action === "hold";
  const costs = `cost ${scaled(preview.cost_before)} → ${scaled(preview.communication_cost)}`;
  byId("preview-title").textContent = holds ? "Preview: nothing would move." : `Preview: ${costs}.`;
  byId("preview-reason").textContent = preview.reason;
  byId("preview-moves").textContent = describeMoves(preview, state.overview.placement);
  byId("apply").hidden = holds;
}

function onClick(id, action) {
  byId(id).onclick = async () => {
    Object.assign(state, { busy: true, refused: null });
    draw();
    try {
      await action();
    } catch (error) {
      state.refused = error.message;
    }
    state.busy = false;
    refresh();
  };
}

onClick("replan", async () => { state.preview = await call("POST", "/replan", { dry_run: true }); });
onClick("apply", async () => {
  const decision = await call("POST", "/replan");
  Object.assign(state, { preview: null, refused: decision.failure && decision.reason });
});
onClick("cancel", () => { state.preview = null; });
onClick("unpin", () => call("DELETE", "/pins"));

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.replace(/[^!-~]/g, ""));
  refresh();
};

// A fragment never reaches a server or its logs.
const given = new URLSearchParams(location.hash.slice(1)).get("token");
if (given) {
  sessionStorage.setItem("token", given);
  history.replaceState(null, "", location.pathname);
}

for (;;) {
  if (!document.hidden && !(state.lost instanceof Unauthorized)) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}

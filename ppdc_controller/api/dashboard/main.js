import { byId, counted, say, slotKey } from "./dom.js";
import { drawDraining, listenForDrains } from "./draining.js";
import { drawFabric } from "./fabric.js";
import { clearInstance, refreshInstance } from "./instance.js";
import { drawPreview, drawSelected, listenForMoves } from "./moving.js";
import { describeTrace, drawAlarms, drawCosts, drawDecisions, drawEvents, drawFlows, drawUsage, flowKey, problems } from "./panels.js";
import { call, Refused, setToken, takeTokenFromAddress, token, Unauthorized } from "./rest.js";

const REFRESH_MS = 1000;
const NOTICE_MS = 15_000;
const MOST_ZOOM = 16;
const state = {
  overview: null,
  lost: null, // why there is no fresh overview
  flow: null, // the key of the chosen flow
  trace: null,
  selected: null, // the key of the chosen VNF
  preview: null,
  unconfirmed: null, // the placement of an Apply that got no answer
  notice: null,
  busy: false,
  zoom: 1,
};
let [asked, shown] = [0, 0];

const flowOf = (key, overview = state.overview) => overview?.flows.find((flow) => flowKey(flow) === key);
const selectedVnf = () => state.overview?.vnfs.find((record) => slotKey(record) === state.selected);
const spelled = (placement) => placement.map((record) => `${slotKey(record)} ${record.switch}`).sort().join("\n");

async function refresh() {
  const number = ++asked;
  const chosen = state.flow;
  let news;
  try {
    // The flow that is chosen or has the focus stays listed, however slow it becomes.
    const kept = flowOf(chosen ?? document.activeElement?.dataset.key);
    const overview = await call("GET", `/overview${kept ? `?${new URLSearchParams({ src: kept.src, dst: kept.dst })}` : ""}`);
    news = { overview, lost: null, trace: await traceOf(flowOf(chosen, overview)) };
  } catch (error) {
    news = { lost: error };
  }
  if (number < shown || chosen !== state.flow) return; // overtaken
  shown = number;
  Object.assign(state, news);
  if (!state.lost) dropWhatHasGone();
  draw();
}

async function traceOf(flow) {
  if (!flow) return null;
  const { src, dst, chain, reply } = flow;
  if (src === dst) return { dropped: "This is the sum of many flows, so it has no one path." };
  try {
    return await call("GET", `/trace?${new URLSearchParams({ src, dst, chain, reply })}`);
  } catch (error) {
    if (error instanceof Refused) return { dropped: `No path: ${error.message}.` };
    throw error;
  }
}

function dropWhatHasGone() {
  const { overview, preview, unconfirmed } = state;
  if (!flowOf(state.flow)) state.flow = null;
  if (!selectedVnf()) state.selected = null;
  if (preview?.decision && !state.busy && spelled(preview.before) !== spelled(overview.placement)) {
    state.preview = { move: preview.move, refusal: "the preview is out of date: the VNFs have moved since" };
  }
  if (unconfirmed && overview.status.ready) {
    const where = spelled(unconfirmed) === spelled(overview.placement) ? "are" : "are not";
    notify(`Apply got no answer. The controller answers again, and the VNFs ${where} where the preview put them.`);
    state.unconfirmed = null;
  }
}

function notify(text) {
  state.notice = { text, until: performance.now() + NOTICE_MS };
}

function draw() {
  const { overview, lost, preview, trace, selected, busy } = state;
  const status = overview?.status;
  const alarms = lost || !status ? [] : problems(status);
  const word = headline(status, alarms);
  say("state", word);
  byId("state").className = word === "ready" ? "ready" : "";
  document.title = `${word === "ready" ? "" : `${word} · `}ppdc_controller`;
  byId("login").hidden = !(lost instanceof Unauthorized);
  say("banner", notices().filter(Boolean).join("\n"));
  drawAlarms(alarms);
  for (const id of ["replan", "apply", "again", "price", "unpin"]) byId(id).disabled = Boolean(lost) || busy || !status?.switches;
  document.querySelector("main").classList.toggle("stale", Boolean(lost));
  if (!overview) return;

  say("counts", ["switches", "links", "hosts", "flows"].map((n) => `${status[n]} ${n}`).join(" · "));
  byId("unpin").hidden = !status.pinned;
  say("shape", overview.shape);
  byId("empty").hidden = overview.switches.length > 0;
  say("path", describeTrace(trace, overview.placement));
  drawSelected(selectedVnf(), overview);
  drawPreview(preview);
  drawDraining(overview, Boolean(lost) || busy);
  drawFabric(overview, { trace, preview: preview?.decision, selected });
  drawUsage(overview.usage);
  drawFlows(overview.flows, state.flow);
  drawCosts(overview.costs, overview.migrations);
  drawDecisions(overview.decisions);
  drawEvents(overview.events);
}

function headline(status, alarms) {
  const { lost } = state;
  if (lost) return lost instanceof Unauthorized ? "locked" : lost instanceof Refused ? "unavailable" : "controller gone";
  if (!status) return "connecting";
  return !status.ready ? "not ready" : alarms.length ? counted(alarms.length, "alarm") : "ready";
}

function notices() {
  const { lost, notice, overview, unconfirmed } = state;
  if (lost instanceof Unauthorized) return [token() && "That token was refused."];
  const pending = unconfirmed && "Apply got no answer, so it is not yet known whether the VNFs moved.";
  const why = lost instanceof Refused ? `The controller says: ${lost.message}.` : "The controller does not answer.";
  if (lost) return [`${why} What is shown is out of date; still trying.`, pending];
  return [pending, notice?.until > performance.now() && notice.text, overview?.switches.length && overview.status.reason];
}

async function act(action) {
  if (state.busy) return;
  Object.assign(state, { busy: true, notice: null });
  draw();
  try {
    await action();
  } catch (error) {
    notify(error instanceof Refused ? error.message : "The last request got no answer.");
  }
  state.busy = false;
  draw();
  refresh();
}

// Of one VNF's move or, with none, of a new plan.
async function startPreview(move) {
  await act(async () => {
    state.preview = null;
    try {
      const decision = await call("POST", move ? "/move" : "/replan", { ...move, dry_run: true });
      await refresh();
      state.preview = { move, decision, before: state.overview.placement };
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      state.preview = { move, refusal: error.message };
    }
  });
  byId("preview").focus();
}

async function apply() {
  const { decision, move } = state.preview;
  try {
    const { failure, reason } = await call("POST", `/previews/${decision.preview}`);
    Object.assign(state, { preview: null, selected: null });
    if (failure) notify(reason);
  } catch (error) {
    if (error instanceof Refused) state.preview = { move, refusal: error.message };
    else Object.assign(state, { preview: null, unconfirmed: decision.placement, lost: error });
  }
}

// Closes the innermost thing that is open, and leaves the focus where that was opened.
function close(what = ["preview", "selected", "flow"].find((name) => state[name])) {
  const inside = document.activeElement?.closest("#preview, #vnf");
  const opener = byId("fabric").querySelector('[aria-pressed="true"]') ?? byId("replan");
  if (what) state[what] = null;
  if (!state.flow) state.trace = null;
  state.notice = null;
  draw();
  if (inside) opener.focus();
}

function zoom(factor) {
  const view = byId("viewport");
  const middle = (view.scrollLeft + view.clientWidth / 2) * factor;
  state.zoom *= factor;
  view.style.setProperty("--zoom", state.zoom);
  byId("zoom-out").disabled = state.zoom === 1;
  byId("zoom-in").disabled = state.zoom === MOST_ZOOM;
  draw();
  view.scrollLeft = middle - view.clientWidth / 2;
}

async function repeat(work) {
  for (;;) {
    if (!document.hidden && !(state.lost instanceof Unauthorized)) await work();
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

listenForMoves((key) => {
  if (state.selected !== key) {
    byId("target").value = "";
    clearInstance();
  }
  state.selected = key;
  draw();
}, (name) => {
  if (!selectedVnf()) return;
  const { chain, replica, vnf } = selectedVnf();
  byId("target").value = name;
  startPreview({ chain, replica, vnf, switch: name });
});
listenForDrains((request) => act(async () => notify(await request())), draw);
byId("replan").onclick = () => startPreview();
byId("again").onclick = () => startPreview(state.preview.move);
byId("apply").onclick = () => act(apply);
byId("cancel").onclick = () => close("preview");
byId("deselect").onclick = () => close("selected");
byId("unpin").onclick = () => act(() => call("DELETE", "/pins"));
byId("zoom-in").onclick = () => zoom(2);
byId("zoom-out").onclick = () => zoom(0.5);
byId("alarms").onclick = ({ target }) => {
  if (target.dataset.alarm) act(() => call("DELETE", `/alarms/${target.dataset.alarm}`));
};
byId("flows").onclick = ({ target }) => {
  const key = target.closest(".flow")?.dataset.key;
  if (!key) return;
  Object.assign(state, { flow: key === state.flow ? null : key, trace: null });
  draw();
  refresh();
};
byId("login").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  refresh();
};
document.onkeydown = ({ key }) => { if (key === "Escape") close(); };
window.onresize = draw;
window.onhashchange = () => {
  takeTokenFromAddress();
  refresh();
};

takeTokenFromAddress();
repeat(refresh);
repeat(() => refreshInstance(selectedVnf)); // apart, so that a slow agent holds nothing else up

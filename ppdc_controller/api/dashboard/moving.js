// Choosing a VNF and a switch for it, and reading a preview.

import { byId, counted, describeVnf, html, percent, say, update } from "./dom.js";
import { describeMoves } from "./panels.js";

const DRAG_PIXELS = 5;

// `select` gets a VNF's key and `aim` a switch's name. A finger taps, since its drag scrolls.
export function listenForMoves(select, aim) {
  const canvas = byId("fabric");
  const vnfAt = ({ target }) => target.closest('.vnf[role="button"]')?.dataset.key;
  const switchAt = ({ target }) => target.closest?.(".switch")?.dataset.name;
  let press = null;
  canvas.onpointerdown = (event) => {
    const key = event.pointerType !== "touch" && event.button === 0 && vnfAt(event);
    press = key ? { key, x: event.x, y: event.y } : null;
  };
  canvas.onpointermove = (event) => {
    if (!press || press.dragged || Math.hypot(event.x - press.x, event.y - press.y) < DRAG_PIXELS) return;
    press.dragged = true;
    canvas.classList.add("dragging");
    select(press.key);
  };
  document.onpointerup = document.onpointercancel = (event) => {
    if (press?.dragged && event.type === "pointerup" && switchAt(event)) aim(switchAt(event));
    press = null;
    canvas.classList.remove("dragging");
  };
  canvas.onclick = (event) => {
    if (vnfAt(event)) select(vnfAt(event));
    else if (switchAt(event)) aim(switchAt(event));
  };
  canvas.onkeydown = (event) => {
    if (!vnfAt(event) || !["Enter", " "].includes(event.key)) return;
    event.preventDefault();
    select(vnfAt(event));
    byId("target").focus();
  };
  byId("vnf").onsubmit = (event) => {
    event.preventDefault();
    aim(byId("target").value);
  };
}

export function drawSelected(record, overview) {
  byId("vnf").hidden = !record;
  byId("hint").hidden = Boolean(record) || !overview.placement.length;
  if (!record) return;
  say("vnf-title", describeVnf(record));
  const { type, healthy, restarts, pinned } = record;
  const facts = [type, healthy ? "healthy" : "down", restarts && counted(restarts, "restart"), pinned && "pinned"];
  say("vnf-facts", facts.filter(Boolean).join(", "));
  const names = overview.switches.filter(({ down }) => !down).map(({ name }) => name);
  update(byId("target"), [
    html("option", { value: "" }, "a switch…"),
    ...names.map((name) => html("option", { "data-key": name, value: name }, name)),
  ]);
}

// A preview has the `decision` of a dry run, or else the `refusal` of it or of its Apply.
export function drawPreview(preview) {
  byId("preview").hidden = !preview;
  if (!preview) return;
  const { decision, refusal, before, move } = preview;
  const acts = Boolean(decision?.preview);
  const pins = move ? ` Chain ${move.chain} is then pinned.` : "";
  byId("preview").classList.toggle("refused", Boolean(refusal));
  byId("apply").hidden = !acts;
  byId("again").hidden = !refusal;
  say("preview-title", refusal ? "Not done:" : acts ? "Preview:" : "Preview: nothing would move:");
  say("preview-reason", refusal ?? (move && acts ? `a move on request.${pins}` : reasonOf(decision)));
  say("preview-moves", acts ? describeMoves(decision, before, Infinity) : "");
  say("preview-costs", acts ? describeCosts(decision) : "");
}

const reasonOf = ({ reason }) => (reason === "no traffic" ? "no traffic in any chain" : reason);

function describeCosts(decision) {
  const [now, after, migration] = [decision.cost_before, decision.communication_cost, decision.migration_cost].map(Math.round);
  const whole = (value) => value.toLocaleString("en");
  const fullest = decision.bottleneck ? ` Fullest: ${decision.bottleneck}, ${percent(decision.max_utilization)}.` : "";
  return `Cost now ${whole(now)}. After: ${whole(after)} + ${whole(migration)} to migrate = ${whole(after + migration)}.${fullest}`;
}

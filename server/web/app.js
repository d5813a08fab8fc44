// The dashboard: read the set-up once, then follow the state.

import { read } from "./api.js";
import { ControlPanel } from "./controls.js";
import { byId, fromTemplate, setText } from "./dom.js";
import { History } from "./history.js";
import { Stage } from "./stage.js";
import { CellFigures, ViewerTable } from "./viewers.js";

const POLL_MS = 500;
const POLL_MS_A_VIEWER = 2;

const [setup, first] = await Promise.all([read("setup"), read("state")]);
setup.groups = new Map(setup.groups.map((group) => [group.name, group]));
document.title = `${setup.name} · abrlab`;
setText(byId("scenario"), setup.name);
// A link that names this machine's loopback address would be of no use on another device.
const isLoopback = /^(localhost|127\.[\d.]+|0\.0\.0\.0|\[::1?\])$/.test(location.hostname);
const origin = (isLoopback && setup.outside_origin) || location.origin;
for (const group of setup.groups.values()) {
  const entry = fromTemplate("manifests");
  setText(entry.name, group.name);
  entry.page.href = `${origin}/play?${new URLSearchParams({ group: group.name })}`;
  setText(entry.page, entry.page.href);
  setText(entry.steered, origin + group.steered_url);
  setText(entry.ordinary, origin + group.manifest_url);
  byId("addresses").append(entry.root);
}

const history = new History();
const stage = new Stage(setup, first);
const table = new ViewerTable(setup);
const figures = new CellFigures(setup);
const panel = new ControlPanel(setup, first);

function show(state, askedAt) {
  history.add(state);
  stage.show(history);
  table.show(state, history, (id) => stage.owns(id));
  figures.show(history);
  panel.show(state, askedAt);
  const count = state.viewers.length;
  const lateness = `slots ${state.late_p99_ms.toFixed(0)} ms late at p99`;
  setText(byId("connection"), `${count} viewer${count === 1 ? "" : "s"} · ${lateness}`);
  const late = state.timing_fault && `The timing is not valid: ${state.timing_fault}.`;
  setText(byId("warnings"), [late, ...state.warnings].filter(Boolean).join(" "));
}

async function follow() {
  const askedAt = performance.now();
  const state = await read("state").catch(() => null);
  // A clock that has gone back is another server's, which may have another scenario.
  if (state && state.now_s < history.cell.at(-1).now_s) return location.reload();
  document.body.classList.toggle("offline", !state);
  if (state) show(state, askedAt);
  else setText(byId("connection"), "The server does not answer");
  setTimeout(follow, POLL_MS + POLL_MS_A_VIEWER * history.viewers.size);
}

addEventListener("hashchange", () => location.reload()); // The token has been added to the address.
show(first, 0);
setTimeout(follow, POLL_MS);
await stage.open();

// The plain player: one viewer, and no controls of the cell. It takes ?group=NAME and ?abr=own.

import { read } from "./api.js";
import { byId, setText } from "./dom.js";
import { loadDashjs } from "./dashjs_source.js";
import { MeasuredPlayer } from "./player.js";

// dash.js makes seeks of its own at the very end, which are no rewind.
const REWIND_S = 1;

const video = document.querySelector("video");
const query = new URLSearchParams(location.search);

function groupOf(groups) {
  if (!query.has("group")) return groups.find((group) => group.real) ?? groups[0];
  const named = groups.find((group) => group.name === query.get("group"));
  if (named) return named;
  throw new Error(`There is no group ${query.get("group")}; choose from ${groups.map(({ name }) => name).join(", ")}.`);
}

function end(message) {
  setText(byId("note"), message);
  byId("again").hidden = false;
}

async function play() {
  const setup = await read("setup");
  const group = groupOf(setup.groups);
  const abr = query.get("abr") ?? "steered";
  if (!["steered", "own"].includes(abr)) throw new Error("abr is steered or own.");
  if (!(window.MediaSource ?? window.ManagedMediaSource)) {
    throw new Error("This browser has no Media Source Extensions, so it cannot play DASH.");
  }
  await loadDashjs(setup);
  const url = abr === "own" ? group.manifest_url : group.steered_url;
  const player = new MeasuredPlayer(video, url, Math.max(group.buffer_limit_s, 2), group.startup_buffer_s);
  const chooser = abr === "own" ? "dash.js's own ABR" : "steered";
  player.onError = (message) => end(`dash.js stopped: ${message}`);
  const describe = () => {
    if (player.probe.state === "ended" && video.duration - video.currentTime < REWIND_S) return;
    setText(byId("note"), `${group.name} · ${chooser} · ${video.videoHeight}p`);
    byId("again").hidden = true;
  };
  video.addEventListener("resize", describe);
  video.addEventListener("seeking", describe);
  video.addEventListener("ended", () => end("The video has ended."));
  addEventListener("pagehide", () => player.stop());
}

byId("again").addEventListener("click", () => location.reload());
// A page that a phone brings back from its history has left the cell.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
play().catch((error) => end(error.message));

// The page's own players: one viewer, or two on identical links.

import { change } from "./api.js";
import { drawTimeline } from "./charts.js";
import { loadDashjs } from "./dashjs_source.js";
import { brief, byId, fillOptions, fromTemplate, seconds, setText, stalls, whole } from "./dom.js";
import { MeasuredPlayer } from "./player.js";

const REAL_NOTE = "This link is real. Play would make this browser one more viewer, on its own way to the server.";
const TABLE_NOTE = "A table link's buffer lasts a few slots, so its figures do not fit a real player.";

export class Stage {
  #screens = [];
  #form = byId("watch");

  constructor(setup, state) {
    this.setup = setup;
    const { group, mode, left, right } = this.#form.elements;
    fillOptions(group, [...setup.groups.keys()]);
    for (const side of [left, right]) fillOptions(side, Object.keys(setup.policies));
    left.value = state.groups[0].policy;
    right.value = left.value === "bola" ? "rate" : "bola";
    mode.addEventListener("change", () => (byId("sides").hidden = mode.value !== "pair"));
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#play(this.#choices());
    });
    byId("stop").addEventListener("click", () => {
      this.stop();
      say("Stopped. Play starts a new viewer.");
    });
    addEventListener("pagehide", () => this.stop());
  }

  async open() {
    say("Fetching dash.js…");
    try {
      await loadDashjs(this.setup);
    } catch (error) {
      return say(error.message, true);
    }
    byId("watch-fields").disabled = false;
    if (this.setup.groups.get(this.#choices().group).real) return say(REAL_NOTE);
    await this.#play(this.#choices());
  }

  owns(id) {
    return this.#screens.some(({ player }) => player.isViewer(id));
  }

  stop() {
    for (const { player, root } of this.#screens.splice(0)) {
      player.stop();
      root.remove();
    }
  }

  show(history) {
    for (const screen of this.#screens) {
      const { player, video, group } = screen;
      const [, samples] = [...history.viewers].find(([id]) => player.isViewer(id)) ?? [];
      const rung = samples?.at(-1).playing_rung ?? undefined;
      setText(screen.picture, video.videoHeight ? `${video.videoHeight}p` : "–");
      setText(screen.rung, rung === undefined ? "–" : `${rung} · ${whole(group.bitrates_kbps[rung] ?? 0)} kbit/s`);
      setText(screen.buffer, seconds(player.probe.bufferS));
      setText(screen.stalls, stalls(player.probe.stallCount, player.probe.stalledS));
      screen.stalled.hidden = player.probe.state !== "stalled";
      if (!samples) continue;
      const { name, policy } = samples.at(-1);
      setText(screen.policy, policy === "player" ? "dash.js's own ABR" : policy);
      setText(screen.name, name);
      drawTimeline(screen.timeline, samples, group);
    }
  }

  #choices() {
    return Object.fromEntries(new FormData(this.#form));
  }

  async #play(choices) {
    const { mode, ...pair } = choices;
    const group = this.setup.groups.get(pair.group);
    let manifests = [mode === "own" ? group.manifest_url : group.steered_url];
    if (mode === "pair") {
      say("Preparing both policies…");
      try {
        ({ manifests } = await change("pair", pair));
      } catch (error) {
        return say(error.message, true);
      }
    }
    this.stop();
    say(this.setup.table_links ? TABLE_NOTE : "");
    this.#screens = manifests.map((url) => this.#screen(url, group, choices));
  }

  #screen(manifestUrl, group, choices) {
    const screen = fromTemplate("screen");
    byId("screens").append(screen.root);
    screen.video.muted = true; // Or the browser would not start it unasked.
    setText(screen.rateScale, `bitrate fetched, to ${whole(group.bitrates_kbps.at(-1))} kbit/s`);
    setText(screen.bufferScale, `buffer, to ${brief(group.buffer_limit_s)} s`);
    const bufferS = Math.max(group.buffer_limit_s, 2);
    const player = new MeasuredPlayer(screen.video, manifestUrl, bufferS, group.startup_buffer_s);
    player.onError = (message) => say(`dash.js stopped: ${message}`, true);
    screen.video.addEventListener("ended", () => {
      if (this.#screens.every(({ player }) => player.probe.state === "ended")) this.#play(choices);
    });
    return { ...screen, player, group };
  }
}

function say(message, failed = false) {
  setText(byId("stage-note"), message);
  byId("stage-note").classList.toggle("failed", failed);
}

// The page's own players: one viewer, or two on identical links.

import { change } from "./api.js";
import { drawTimeline } from "./charts.js";
import { hideComparison, showLead, showResult } from "./comparison.js";
import { loadDashjs } from "./dashjs_source.js";
import { brief, byId, fillOptions, fromTemplate, score, seconds, setText, stalls, whole } from "./dom.js";
import { MeasuredPlayer } from "./player.js";

const REAL_NOTE = "This link is real. Play would make this browser one more viewer, on its own way to the server.";
const TABLE_NOTE = "A table link's buffer lasts a few slots, so its figures do not fit a real player.";

const SAVED = "abrlab stage";

export class Stage {
  #screens = [];
  #form = byId("watch");
  /** What was last played, and the result if that was a pair. A reload keeps both. */
  #saved = {};
  /** The request for a pair that is being prepared, unless Stop or another Play has cancelled it. */
  #preparing = null;
  /** The latest scores of a pair that is playing. */
  #sides = null;

  constructor(setup, state) {
    this.setup = setup;
    const { group, mode, left, right } = this.#form.elements;
    fillOptions(group, [...setup.groups.keys()]);
    for (const side of [left, right]) fillOptions(side, Object.keys(setup.policies));
    left.value = state.groups[0].policy;
    right.value = left.value === "bola" ? "rate" : "bola";
    mode.querySelector("[value=pair]").disabled = !setup.can_control;
    this.#restore();
    mode.addEventListener("change", () => this.#showChoices(this.#choices()));
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#play(this.#choices());
    });
    byId("stop").addEventListener("click", () => {
      this.#preparing = null;
      if (this.#sides) this.#finishPair(true);
      else this.stop();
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
    if (this.#saved.result) return say("");
    if (this.setup.groups.get(this.#choices().group).real) return say(REAL_NOTE);
    await this.#play(this.#choices());
  }

  owns(id) {
    return this.#screens.some(({ player }) => player.isViewer(id));
  }

  /** Stop the players. With `keepCharts`, their timelines stay on the page. */
  stop(keepCharts = false) {
    this.#sides = null;
    for (const { player, root } of this.#screens.splice(0)) {
      player.stop();
      root.classList.add("finished");
    }
    if (!keepCharts) byId("screens").replaceChildren();
  }

  show(history) {
    const viewers = this.#screens.map((screen) => this.#showScreen(screen, history));
    if (viewers.length === 2 && viewers.every(Boolean)) this.#followPair(viewers, history.cell.at(-1).last_failure);
  }

  /** Returns the server's latest word on the screen's viewer, if it has one yet. */
  #showScreen(screen, history) {
    const { player, video, group } = screen;
    const [, samples] = [...history.viewers].find(([id]) => player.isViewer(id)) ?? [];
    const viewer = samples?.at(-1);
    const rung = viewer?.playing_rung ?? undefined;
    setText(screen.picture, video.videoHeight ? `${video.videoHeight}p` : "–");
    setText(screen.rung, rung === undefined ? "–" : `${rung} · ${whole(group.bitrates_kbps[rung] ?? 0)} kbit/s`);
    setText(screen.buffer, seconds(player.probe.bufferS));
    setText(screen.stalls, stalls(player.probe.stallCount, player.probe.stalledS));
    setText(screen.qoe, score(viewer?.qoe));
    screen.stalled.hidden = player.probe.state !== "stalled";
    if (viewer) {
      setText(screen.policy, viewer.policy === "player" ? "dash.js's own ABR" : viewer.policy);
      setText(screen.name, viewer.name);
      drawTimeline(screen.timeline, samples, group);
    }
    return viewer;
  }

  #followPair(viewers, failure) {
    const { left, right } = this.#saved.choices;
    if (failure && viewers.some(({ policy }, n) => policy !== [left, right][n])) {
      this.stop();
      hideComparison();
      return say(`There is no result. ${failure.message}`, true);
    }
    if (!viewers.every((viewer) => viewer.score)) return;
    this.#sides = viewers.map(({ policy, score }) => ({ policy, ...score }));
    if (viewers.every(({ status }) => status === "ended" || status === "gave up")) this.#finishPair(false);
    else showLead(this.#sides);
  }

  #finishPair(stopped) {
    this.#save({ ...this.#saved, result: { sides: this.#sides, stopped } });
    showResult(this.#saved.result);
    this.stop(true);
  }

  #choices() {
    return Object.fromEntries(new FormData(this.#form));
  }

  #showChoices(choices) {
    for (const [name, value] of Object.entries(choices)) this.#form.elements[name].value = value;
    byId("sides").hidden = choices.mode !== "pair";
  }

  #save(saved) {
    this.#saved = saved;
    try {
      sessionStorage.setItem(SAVED, JSON.stringify({ ...saved, scenario: this.setup.name }));
    } catch {} // The browser may forbid storage. Then a reload starts afresh.
  }

  #restore() {
    let saved;
    try {
      saved = JSON.parse(sessionStorage.getItem(SAVED));
    } catch {}
    const isOffered = ([name, value]) =>
      [...this.#form.elements[name].options].some((option) => option.value === value && !option.hasAttribute("disabled"));
    if (saved?.scenario !== this.setup.name || !Object.entries(saved.choices).every(isOffered)) return;
    this.#saved = saved;
    this.#showChoices(saved.choices);
    if (saved.result) showResult(saved.result);
  }

  async #play(choices) {
    const { mode, ...pair } = choices;
    const group = this.setup.groups.get(pair.group);
    this.#preparing = null;
    let manifests = [mode === "own" ? group.manifest_url : group.steered_url];
    if (mode === "pair") {
      say("Preparing both policies…");
      const request = (this.#preparing = change("pair", pair));
      const reply = await request.catch((error) => ({ error }));
      if (request !== this.#preparing) return;
      this.#preparing = null;
      if (reply.error) {
        if (this.#saved.choices) this.#showChoices(this.#saved.choices);
        return say(reply.error.message, true);
      }
      ({ manifests } = reply);
    }
    this.stop();
    this.#save({ choices });
    hideComparison();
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
      if (choices.mode !== "pair" && !this.#preparing && this.#screens[0]?.player === player) this.#play(choices);
    });
    return { ...screen, player, group };
  }
}

function say(message, failed = false) {
  setText(byId("stage-note"), message);
  byId("stage-note").classList.toggle("failed", failed);
}

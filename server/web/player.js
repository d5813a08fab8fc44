// The player of the dashboard and of /play: dash.js, with a probe whose figures go to the server.

import { ADAPTERS } from "./adapters.js";
import "./probe.js";

const REPORT_MS = 1000;
const REPORT_TIMEOUT_MS = 5000;
const END_EVENT_MS = 300;

export class MeasuredPlayer {
  /** Called when dash.js stops for good. After a failed download it is started again instead. */
  onError = () => {};

  #player;
  #manifestUrl;
  /** The URL behind which the server keeps this viewer's segments. */
  #home = null;
  #timer = setInterval(() => this.#report(), REPORT_MS);
  #endTimer;
  #reporting = false;
  #needsReload = false;

  constructor(video, manifestUrl, bufferS, startupS = 0) {
    const adapter = ADAPTERS.dashjs;
    this.video = video;
    this.probe = new AbrlabProbe(video);
    this.probe.onChange = (state) => {
      this.#report();
      clearTimeout(this.#endTimer);
      // If dash.js is stuck at the last frame, the element never fires this event, and the page needs it.
      if (state === "ended") this.#endTimer = setTimeout(() => video.dispatchEvent(new Event("ended")), END_EVENT_MS);
    };
    video.addEventListener("ended", () => clearTimeout(this.#endTimer));
    this.#manifestUrl = new URL(manifestUrl, location.href);
    this.#player = adapter.create(video, (message, isDownload) => this.#failed(message, isDownload));
    adapter.configure(this.#player, adapter.settings({ bufferS, startupS }));
    this.#player.addRequestInterceptor(async (request) => {
      this.#home = request.url.match(/^.*?\/viewer\/[^/]+\//)?.[0] ?? this.#home;
      return request;
    });
    adapter.load(this.#player, video, this.#manifestUrl.href);
  }

  /** `id` is the start of a viewer's token. */
  isViewer(id) {
    return Boolean(this.#home?.includes(`/viewer/${id}`));
  }

  stop() {
    clearInterval(this.#timer);
    clearTimeout(this.#endTimer);
    this.probe.stop();
    if (this.#home) navigator.sendBeacon(`${this.#home}leave`, JSON.stringify(this.probe.report()));
    this.#needsReload = false;
    this.#player.destroy();
  }

  #failed(message, isDownload) {
    if (isDownload && this.#home) {
      this.#needsReload = true;
    } else {
      this.probe.fail(message);
      this.onError(message);
    }
  }

  async #report() {
    if (!this.#home || this.#reporting) return;
    this.#reporting = true;
    const report = this.probe.report();
    const options = { method: "POST", body: JSON.stringify(report), signal: AbortSignal.timeout(REPORT_TIMEOUT_MS) };
    const reply = await fetch(`${this.#home}report`, options).catch(() => null);
    this.#reporting = false;
    if (reply?.status === 204) this.probe.confirm(report);
    // A reload empties the buffer, so it waits until that is played, and until the server answers again.
    if (reply?.ok && this.#needsReload && !["playing", "paused", "ended"].includes(this.probe.state)) this.#reload();
  }

  /** Go on from the same position, as the same viewer. */
  #reload() {
    this.#needsReload = false;
    this.#manifestUrl.searchParams.set("viewer", this.#home.split("/").at(-2));
    this.#player.attachSource(this.#manifestUrl.href, this.probe.playhead);
  }
}

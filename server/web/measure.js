// Injected, after probe.js, into the page of every browser viewer in a run. browser_page.py calls it.

globalThis.abrlabRun ??= (() => {
  const SEARCH_MS = 40;
  let probe = null;

  function findVideo(root) {
    const hosts = () => [...root.querySelectorAll("*")].filter((element) => element.shadowRoot);
    return root.querySelector("video") ?? hosts().map((host) => findVideo(host.shadowRoot)).find(Boolean);
  }

  /** A page may make its element late, or replace it while it sets up. */
  function attach() {
    if (probe && (probe.state !== "starting" || probe.video.isConnected)) return;
    const video = findVideo(document);
    if (!video) return;
    probe?.stop();
    probe = new AbrlabProbe(video);
  }

  /** Players name a setting that they do not know on the console, and go on without it. */
  function refusalsOf(configure) {
    const [original, refusals] = [console.error, []];
    console.error = (...words) => refusals.push(words.join(" "));
    try {
      configure();
    } catch (error) {
      refusals.push(error.message);
    } finally {
      console.error = original;
    }
    return refusals;
  }

  if (window === top) setInterval(attach, SEARCH_MS);

  return {
    /** Set up a player that abrlab knows by name. Resolves to null, or to the step that failed and why. */
    async prepare({ name, source, buffers, settings, script }) {
      const { ADAPTERS, loadScript } = await import("/.abrlab/adapters.js");
      const adapter = ADAPTERS[name];
      let step = "library";
      try {
        await loadScript(name, source);
        step = "player";
        attach();
        const player = (window.player = await adapter.create(probe.video, (message) => probe.fail(message)));
        adapter.configure(player, adapter.settings(buffers));
        step = "player_settings";
        const refusals = refusalsOf(() => adapter.configure(player, settings));
        if (refusals.length) return [step, refusals.join("; ")];
        step = "player_script";
        // On one line, so that an error's line number is the file's.
        if (script) await (0, eval)(`(async () => {${script.text}\n})()\n//# sourceURL=${encodeURI(script.name)}`);
      } catch (error) {
        return [step, String(error?.stack ?? error)];
      }
      const load = async (url) => adapter.load(window.player, probe.video, url);
      this.load = (url) => void load(url).catch((error) => probe.fail(error.message));
      return null;
    },

    /** What has happened since the last look. Null if the page has no video. */
    look() {
      attach();
      if (!probe) return null;
      const reports = [];
      do {
        reports.push(probe.report());
        probe.confirm(reports.at(-1));
      } while (reports.at(-1).marks.length);
      // The last run of frames is still growing, so it is sent again next time.
      const heights = [...probe.heights.splice(0, probe.heights.length - 1), ...probe.heights];
      const { paused, readyState, HAVE_FUTURE_DATA } = probe.video;
      const awaitsPlay = paused && readyState >= HAVE_FUTURE_DATA;
      return { reports, heights, state: probe.state, awaitsPlay, loadedAt: performance.timeOrigin };
    },
  };
})();

// How to set up and start each player that abrlab knows by name. npm.py has the same names.
//
// An adapter's `create` gives the player, and calls `onError(message, isDownload)` when that player stops.
// `settings` makes it follow the group's buffer and send CMCD. Its timeouts and retries are left as they are.

const dashjsAdapter = {
  isLoaded: () => Boolean(window.dashjs),
  create(video, onError) {
    const player = dashjs.MediaPlayer().create();
    const codes = Object.entries(dashjs.MediaPlayer.errors);
    const downloads = codes.filter(([name]) => /DOWNLOAD|LOADING|URL_RESOLUTION/.test(name)).map(([, code]) => code);
    player.on(dashjs.MediaPlayer.events.ERROR, ({ error }) => onError(error.message, downloads.includes(error.code)));
    return player;
  },
  settings: ({ bufferS, startupS }) => ({
    debug: { logLevel: dashjs.Debug.LOG_LEVEL_ERROR },
    streaming: {
      utcSynchronization: { enabled: false }, // Its default asks an outside host.
      lastBitrateCachingInfo: { enabled: false },
      cmcd: { enabled: true },
      scheduling: { defaultTimeout: 50 }, // How often it checks for room in its buffer. No request is timed by it.
      buffer: {
        fastSwitchEnabled: false, // It would fetch segments twice.
        // Audio segments end a little short of the video's, which must not cost another segment.
        initialBufferLevel: startupS ? Math.max(startupS - 0.1, 0) : NaN,
        bufferTimeDefault: bufferS,
        bufferTimeAtTopQuality: bufferS,
        bufferTimeAtTopQualityLongForm: bufferS,
        // Chromium would play on for seconds with sound and a frozen picture.
        syntheticStallEvents: { enabled: true, ignoreReadyState: true },
        stallThreshold: 0.15,
      },
    },
  }),
  configure: (player, settings) => player.updateSettings(settings),
  load: (player, video, url) => player.initialize(video, url, true),
};

const shakaAdapter = {
  isLoaded: () => Boolean(window.shaka),
  async create(video, onError) {
    shaka.polyfill.installAll();
    const player = new shaka.Player();
    await player.attach(video);
    player.addEventListener("error", ({ detail }) => {
      if (detail.severity !== shaka.util.Error.Severity.CRITICAL) return;
      onError(shakaMessage(detail), detail.category === shaka.util.Error.Category.NETWORK);
    });
    return player;
  },
  settings: ({ bufferS, startupS, resumeS, segmentS }) => ({
    cmcd: { enabled: true },
    streaming: {
      // It asks for one more segment whenever it holds less than its goal.
      bufferingGoal: Math.max(bufferS - segmentS, segmentS),
      ...((startupS || resumeS) && { rebufferingGoal: Math.max(Math.max(startupS, resumeS) - 0.1, 0) }),
    },
  }),
  configure: (player, settings) => player.configure(settings),
  async load(player, video, url) {
    video.autoplay = true;
    await player.load(url).catch((error) => Promise.reject(error.code ? new Error(shakaMessage(error)) : error));
  },
};

function shakaMessage({ code, data }) {
  const [name] = Object.entries(shaka.util.Error.Code).find(([, value]) => value === code) ?? [];
  return `error ${code} (${name}) ${String(data[0] ?? "").replace(/\?.*/, "")}`.trim();
}

export const ADAPTERS = { dashjs: dashjsAdapter, shaka: shakaAdapter };

/** Run a player's script. `source` has its `src`, and may have its `integrity`. */
export function loadScript(name, source) {
  return new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { crossOrigin: "anonymous" }, source);
    script.onload = () => (ADAPTERS[name].isLoaded() ? resolve() : reject(new Error(`${source.src} is not ${name}`)));
    script.onerror = () => reject(new Error(`${source.src} did not load`));
    document.head.append(script);
  });
}

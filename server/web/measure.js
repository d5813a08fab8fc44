// A viewer of `player = "dashjs"`: it plays in an empty page, and tells what it got.

/** Resolves when the video ends, at `stopS`, or on `window.finish()`. */
export async function watch({ dashjs: adapter }, { manifestUrl, bufferS, startupS, epochMs, startS, stopS }) {
  const zero = performance.now() + epochMs - Date.now();
  const video = Object.assign(document.createElement("video"), { muted: true, width: 320 });
  document.body.replaceChildren(video);
  const probe = new AbrlabProbe(video);
  const failure = await new Promise((end) => {
    window.finish = () => end(null);
    probe.onChange = (state) => state === "ended" && end(null);
    setTimeout(window.finish, zero + 1000 * stopS - performance.now());
    setTimeout(() => {
      const player = adapter.create(video, end);
      adapter.configure(player, adapter.settings({ bufferS, startupS }));
      adapter.load(player, video, manifestUrl);
    }, zero + 1000 * startS - performance.now());
  });
  const reports = [];
  do {
    reports.push(probe.report());
    probe.confirm(reports.at(-1));
  } while (reports.at(-1).marks.length);
  return { failure, reports, heights: probe.heights };
}

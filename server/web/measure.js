// A viewer of `player = "dashjs"`: it plays in an empty page, and tells what it got.

/** Resolves when the video ends, at `stopS`, or on `window.finish()`. Times are on the run's clock. */
export async function watch(MeasuredPlayer, { manifestUrl, bufferS, startupS, epochMs, startS, stopS }) {
  const zero = performance.now() + epochMs - Date.now();
  const onClock = (at) => (at === null ? null : (at - zero) / 1000);
  const video = Object.assign(document.createElement("video"), { muted: true, width: 320 });
  document.body.replaceChildren(video);
  let player;
  const failure = await new Promise((end) => {
    window.finish = () => end(null);
    video.addEventListener("ended", window.finish);
    setTimeout(window.finish, zero + 1000 * stopS - performance.now());
    setTimeout(() => {
      player = new MeasuredPlayer(video, manifestUrl, bufferS, startupS);
      player.onError = end;
    }, zero + 1000 * startS - performance.now());
  });
  const segments = [...(player?.segments.values() ?? [])].sort((a, b) => a.number - b.number);
  return {
    failure,
    finishedS: video.ended ? onClock(performance.now()) : null,
    stalls: (player?.stalls ?? []).map((stall) => stall.map(onClock)),
    segments: segments.map(({ playedAt, ...segment }) => ({ ...segment, playsS: onClock(playedAt) })),
    droppedFrames: video.getVideoPlaybackQuality().droppedVideoFrames,
  };
}

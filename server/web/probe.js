// Measures playback on a <video> element, and knows nothing of the player behind it.
// It has no imports or exports, so that it can be injected into any page. server/client/probe.py reads its reports.

globalThis.AbrlabProbe ??= (() => {
  const POLL_MS = 40;
  const SHORTEST_STALL_S = 0.04;
  // After a stall the playhead jumps and halts until the sound is running again.
  const SETTLE_S = 0.1;
  // A playhead that stands still with more than this ahead of it waits for the decoder, not for the link.
  const STARVED_S = 0.5;
  const SMALL_GAP_S = 0.15;
  // Players make shorter seeks themselves, to get over a gap or out of a stall.
  const SHORTEST_SEEK_S = 1;
  // dash.js can stand this near the end for ever, without an `ended` event.
  const LAST_MOMENT_S = 0.2;
  const STUCK_S = 1;
  const MOST_MARKS = 64;
  const EVENTS = ["pause", "play", "seeking", "emptied", "ended", "error"];

  const clock = () => performance.now() / 1000;

  /** Times are in seconds of `performance.now()`. */
  return class Probe {
    /** starting, playing, stalled, paused, seeking or ended. */
    state = "starting";
    stallCount = 0;
    /** [time, message], once the element or the player has failed. */
    error = null;
    /** [first playhead, last playhead, height] of each run of frames that had one height. */
    heights = [];
    onChange = () => {};

    /** [time, playhead, state] of each change of state that the server has yet to confirm. */
    #marks = [];
    #confirmed = 0;
    #since = 0;
    #earlierStallsS = 0;
    /** Beyond the buffer, Chromium plays on for up to a few seconds with sound and a frozen picture. */
    #frozenS = 0;
    #last = { time: clock(), playhead: 0, lostS: 0 };
    /** The stall under way, which counts only once it is long enough. */
    #stall = null;
    #movedAt = 0;
    #reloading = false;
    #reachedEnd = false;
    #timer = setInterval(() => this.#poll(), POLL_MS);
    #listeners = new AbortController();
    #frameCallback;

    constructor(video) {
      this.video = video;
      const { signal } = this.#listeners;
      for (const name of EVENTS) video.addEventListener(name, () => this.#poll(name), { signal });
      this.#watchFrames();
    }

    get stalledS() {
      return this.#earlierStallsS + (this.state === "stalled" ? this.#stall.lostS : 0);
    }

    get playhead() {
      return this.#last.playhead;
    }

    get bufferS() {
      return Math.max(this.#aheadS() ?? 0, 0);
    }

    /** For an error that only the player knows of. */
    fail(message) {
      this.error = [clock(), String(message).slice(0, 300)];
    }

    /** It repeats the marks of earlier reports until they are confirmed. */
    report() {
      const marks = this.#marks.slice(0, MOST_MARKS);
      return {
        first: this.#confirmed,
        marks,
        now: (this.#marks[MOST_MARKS] ?? [this.#last.time, this.#last.playhead]).slice(0, 2),
        sent: clock(),
        buffer_s: this.bufferS,
        frozen_s: this.#frozenS,
        dropped_frames: this.video.getVideoPlaybackQuality?.().droppedVideoFrames ?? 0,
        error: this.error,
      };
    }

    confirm({ first, marks }) {
      this.#confirmed += this.#marks.splice(0, first + marks.length - this.#confirmed).length;
    }

    stop() {
      this.onChange = () => {};
      this.#poll();
      clearInterval(this.#timer);
      this.#listeners.abort();
      this.video.cancelVideoFrameCallback?.(this.#frameCallback);
    }

    #watchFrames() {
      this.#frameCallback = this.video.requestVideoFrameCallback?.((_, { mediaTime, height }) => {
        const run = this.heights.at(-1);
        if (run?.[2] === height && run[1] <= mediaTime) run[1] = mediaTime;
        else this.heights.push([mediaTime, mediaTime, height]);
        this.#watchFrames();
      });
    }

    /** Null if the playhead is outside the buffer. */
    #aheadS() {
      const { buffered, currentTime } = this.video;
      for (let range = buffered.length - 1; range >= 0; range--) {
        const aheadS = buffered.end(range) - currentTime;
        if (buffered.start(range) <= currentTime + SMALL_GAP_S && aheadS > -SMALL_GAP_S) return aheadS;
      }
      return null;
    }

    #poll(event) {
      const { video } = this;
      const { seeking, playbackRate, readyState } = video;
      const [last, time, aheadS, started] = [this.#last, clock(), this.#aheadS(), this.state !== "starting"];
      if (video.error && !last.broken) this.fail(video.error.message || `media error ${video.error.code}`);
      // An element whose source is replaced pauses and goes back to 0, which the viewer did not ask for.
      if (started && readyState === video.HAVE_NOTHING) this.#reloading = true;
      else if (readyState >= video.HAVE_FUTURE_DATA && !seeking) this.#reloading = false;
      const broken = this.#reloading || Boolean(video.error);
      const playhead = broken ? last.playhead : video.currentTime;
      const playedS = seeking || last.seeking ? 0 : Math.max(playhead - last.playhead, 0) / (playbackRate || 1);
      if (started && aheadS === null) this.#frozenS += playedS;
      const lostS = time - last.time - playedS;
      const standing = lostS >= (time - last.time) / 2;
      // Some players set the rate to 0 while they refill their buffer.
      const starved = broken || aheadS < STARVED_S || playbackRate === 0;
      const now = (this.#last = { time, playhead, seeking, lostS, standing, starved, broken });
      if (!standing) this.#movedAt = time;

      const atEnd = started && video.duration - playhead < LAST_MOMENT_S;
      // dash.js may seek to the end as it gets there. It then lands half a second short of it, and pauses.
      this.#reachedEnd = atEnd || (this.#reachedEnd && video.duration - playhead < SHORTEST_SEEK_S);
      // dash.js seeks as it reaches the end, so the element may no longer say `ended` when the event comes.
      const ended = video.ended || (atEnd && event === "ended");
      if (ended && !started && playedS) this.#enter("playing", time - playedS, last.playhead);
      if (started && (seeking || last.seeking) && Math.abs(playhead - last.playhead) > SHORTEST_SEEK_S) {
        this.#enter("seeking", last.time, last.playhead);
      } else if (ended || (this.state === "ended" && (atEnd || broken))) {
        this.#enter("ended", time, playhead);
      } else if (this.#reachedEnd && !atEnd) {
        this.#enter("ended", last.time, last.playhead);
      } else if (video.paused && !broken && !(atEnd && seeking)) {
        if (started) this.#enter("paused", time, playhead);
      } else if (atEnd) {
        if (time - this.#movedAt > STUCK_S) this.#enter("ended", this.#movedAt, playhead);
        else this.#enter("playing", time, playhead);
      } else if (this.state === "playing" || this.state === "stalled") {
        this.#timeStall(last, now);
      } else if (!standing) {
        this.#enter("playing", time - playedS, last.playhead);
      } else if (started && starved && (this.state !== "seeking" || broken || this.error)) {
        this.#enter("playing", time, playhead);
      }
    }

    /** A stall is the time that the playhead loses against the clock while its buffer is all but empty. */
    #timeStall(last, now) {
      if (this.#stall) {
        this.#stall.lostS += now.lostS;
      } else if (now.standing && (now.starved || last.starved)) {
        const lostS = Math.min(now.lostS + Math.max(last.lostS, 0), now.time - this.#since);
        this.#stall = { start: now.time - lostS, lostS };
      } else {
        return;
      }
      const stall = this.#stall;
      if (now.standing) stall.stoodAt = now.time;
      if (now.time - stall.stoodAt > SETTLE_S) {
        const end = stall.start + Math.max(stall.lostS, SHORTEST_STALL_S);
        this.#enter("playing", end, Math.max(now.playhead - (now.time - end) * this.video.playbackRate, 0));
        this.#stall = null;
      } else if (now.standing && stall.lostS >= SHORTEST_STALL_S) {
        this.#enter("stalled", stall.start, now.playhead);
      }
    }

    #enter(state, time, playhead) {
      if (state === this.state) return;
      time = Math.max(time, this.#since);
      if (this.state === "stalled") this.#earlierStallsS += time - this.#since;
      if (state === "stalled") this.stallCount++;
      else this.#stall = null;
      [this.state, this.#since] = [state, time];
      this.#marks.push([time, playhead, state]);
      this.onChange(state);
    }
  };
})();

// The table of viewers, and the figures of the whole cell.

import { drawTimeline, line } from "./charts.js";
import { brief, byId, fromTemplate, percent, score, seconds, setText, stalls, whole } from "./dom.js";
import { rate } from "./history.js";

const MOST_TIMELINES = 60;
const KINDS = { player: "emulated", browser: "browser", cmcd: "estimated from CMCD", estimate: "estimated" };

const isEstimate = (viewer) => ["cmcd", "estimate"].includes(viewer.measured_by);

function rungText(group, rung) {
  const picture = group.heights ? `${group.heights[rung]}p · ` : "";
  return `${picture}${whole(group.bitrates_kbps[rung])} kbit/s`;
}

export class ViewerTable {
  #rows = new Map();

  constructor(setup) {
    this.setup = setup;
  }

  show(state, history, isOwn) {
    for (const [id, row] of this.#rows) {
      if (history.viewers.has(id)) continue;
      this.#rows.delete(id);
      row.root.remove();
    }
    this.channels = state.channels;
    const outsidersFirst = state.viewers.toSorted((a, b) => a.emulated - b.emulated);
    outsidersFirst.forEach((viewer, place) => {
      const row = this.#rows.get(viewer.id) ?? this.#add(viewer);
      this.#fill(row, viewer, history.viewers.get(viewer.id), isOwn(viewer.id), place < MOST_TIMELINES);
    });
    byId("no-viewers").hidden = state.viewers.length > 0;
    byId("estimates").hidden = !state.viewers.some(isEstimate);
  }

  #add(viewer) {
    const row = fromTemplate("viewer-row");
    byId(viewer.emulated ? "emulated-viewers" : "outside-viewers").append(row.root);
    this.#rows.set(viewer.id, row);
    return row;
  }

  #fill(row, viewer, samples, isOwn, withTimeline) {
    const group = this.setup.groups.get(viewer.group);
    const share = rate(samples, "airtime_s") / (this.channels ?? 1);
    const about = isEstimate(viewer) ? "≈ " : "";
    setText(row.name, viewer.name);
    setText(row.kind, isOwn ? "this page" : KINDS[viewer.measured_by]);
    setText(row.link, group.real && viewer.link_rate_bps ? `link ${brief(viewer.link_rate_bps / 1e6)} Mbit/s` : "");
    setText(row.policy, viewer.policy === "player" ? "its own ABR" : viewer.policy);
    setText(row.status, viewer.status);
    setText(row.buffer, about + seconds(viewer.buffer_s));
    setText(row.rung, viewer.rung ?? "–");
    setText(row.quality, viewer.rung === null ? "" : rungText(group, viewer.rung));
    setText(row.stalls, about + stalls(viewer.stall_count, viewer.stall_s));
    setText(row.timeouts, viewer.timeouts ? about + viewer.timeouts : "none");
    setText(row.qoe, score(viewer.qoe));
    setText(row.airtime, percent(share));
    row.root.classList.toggle("own", isOwn);
    row.status.dataset.status = viewer.status;
    row.bufferBar.style.width = percent(Math.min(viewer.buffer_s / group.buffer_limit_s, 1));
    row.airtimeBar.style.width = percent(Math.min(share, 1));
    row.timeline.style.visibility = withTimeline ? "" : "hidden";
    if (withTimeline) drawTimeline(row.timeline, samples, group);
  }
}

export class CellFigures {
  constructor(setup) {
    // A real network's channels are found as it runs, so a share of them would change its meaning.
    const channels = [...setup.groups.values()].some((group) => group.real) ? null : setup.channels;
    const busy = (samples, n) => rate(samples, "airtime_s", n) / (channels ?? 1);
    const power = (samples, n) => rate(samples, "energy", n);
    const field = (key) => (samples, n) => samples[n][key];
    this.tiles = [
      channels ? ["Airtime in use", busy, percent, 1] : ["Busy channels", busy, (n) => n.toFixed(2)],
      ["Airtime price", field("airtime_price"), brief],
      [setup.power_budget === null ? "Power" : `Power, of ${setup.power_budget}`, power, (n) => n.toFixed(2)],
      ["Power price", field("power_price"), brief],
    ].map(([label, measure, format, top]) => {
      const tile = fromTemplate("tile");
      setText(tile.label, label);
      byId("tiles").append(tile.root);
      return { ...tile, measure, format, top };
    });
  }

  show({ cell }) {
    for (const { measure, format, top, value, curve } of this.tiles) {
      if (cell.length < 2) continue; // A rate takes two samples.
      const values = cell.map((_, n) => measure(cell, n || 1));
      setText(value, format(values.at(-1)));
      curve.setAttribute("d", line(cell, (_, n) => values[n], top ?? Math.max(...values)));
    }
  }
}

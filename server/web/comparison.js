// The score of two policies side by side: who leads while they play, and the result once they have ended.

import { byId, score, seconds, setText, stalls, whole } from "./dom.js";

// Scores are compared as they are shown, to two decimals.
const TIE = 0.005;

const bitrate = (side) => `${whole(side.mean_bitrate_kbps)} kbit/s`;

/** Each row of the result: its label, its text, and a value of which more is better. */
const ROWS = [
  ["QoE", (side) => score(side.qoe), (side) => side.qoe],
  ["Mean bitrate", bitrate, (side) => side.mean_bitrate_kbps],
  ["Stalls", (side) => stalls(side.stall_count, side.stall_seconds), (side) => -side.stall_seconds],
  ["Switches", (side) => side.switches, (side) => -side.switches],
  ["Start-up", (side) => seconds(side.startup_seconds), (side) => -side.startup_seconds],
];

function ranked(sides) {
  const twins = sides[0].policy === sides[1].policy;
  const named = sides.map((side, n) => ({ ...side, name: side.policy + (twins ? [" (left)", " (right)"][n] : "") }));
  const [first, second] = named.toSorted((a, b) => b.qoe - a.qoe);
  return { named, first, second, lead: first.qoe.toFixed(2) - second.qoe.toFixed(2) };
}

/** The three parts of the winner's lead, largest first. They add up to it unless the QoE model is no sum. */
function reason(first, second) {
  const quality = first.qoe_quality - second.qoe_quality;
  // A side that starts late or stalls plays fewer segments in the time, and so earns less quality.
  const byBitrate = Math.sign(first.mean_bitrate_kbps - second.mean_bitrate_kbps) === Math.sign(quality);
  const against = (text) => `${text(first)} against ${text(second)}`;
  const parts = [
    [quality, byBitrate ? `bitrate (${against(bitrate)})` : "the amount of video played in the time"],
    [second.qoe_stalls - first.qoe_stalls, `stalls (${against((side) => seconds(side.stall_seconds))})`],
    [second.qoe_switches - first.qoe_switches, `switches (${against((side) => side.switches)})`],
  ].toSorted(([a], [b]) => Math.abs(b) - Math.abs(a));
  const listed = (verb, sign) => {
    const some = parts.filter(([gain]) => sign * gain >= TIE).map(([gain, on]) => `${score(Math.abs(gain))} on ${on}`);
    return some.length ? `It ${verb} ${new Intl.ListFormat("en").format(some)}. ` : "";
  };
  return listed("gained", 1) + listed("lost", -1);
}

function cell(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

function showVerdict(text, isFinal) {
  byId("comparison").hidden = false;
  byId("result").hidden = !isFinal;
  byId("verdict").classList.toggle("final", isFinal);
  setText(byId("verdict"), text);
}

/** `sides` are the left and the right viewer's scores from the server, each with its `policy`. */
export function showLead(sides) {
  const { first, second, lead } = ranked(sides);
  const scores = `QoE ${score(first.qoe)} against ${score(second.qoe)}`;
  showVerdict(lead < TIE ? `Level so far: ${scores}` : `${first.name} leads so far: ${scores}`, false);
}

export function showResult({ sides, stopped }) {
  const { named, first, second, lead } = ranked(sides);
  showVerdict(lead < TIE ? `A tie, at QoE ${score(first.qoe)}` : `${first.name} wins by ${score(lead)} QoE`, true);
  const played = Math.max(...sides.map((side) => side.playing_seconds));
  const early = stopped ? `The viewing was stopped after ${whole(played)} s of video.` : "";
  setText(byId("reason"), (lead < TIE ? "" : reason(first, second)) + early);
  byId("result-sides").replaceChildren(cell("td", ""), ...named.map(({ name }) => cell("th", name, { scope: "col" })));
  const rows = ROWS.map(([label, text, value]) => {
    const row = cell("tr", "");
    row.append(cell("th", label, { scope: "row" }));
    sides.forEach((side, n) => {
      const isBetter = text(side) !== text(sides[1 - n]) && value(side) > value(sides[1 - n]);
      row.append(cell("td", text(side), { className: isBetter ? "better" : "" }));
    });
    return row;
  });
  byId("result-rows").replaceChildren(...rows);
}

export function hideComparison() {
  byId("comparison").hidden = true;
}

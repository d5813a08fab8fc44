// The controls. Each shows what the server has in force, but for the moment in which a change is on its way.

import { change } from "./api.js";
import { byId, fillOptions, fromTemplate, setText } from "./dom.js";

// Arrow keys walk through a list's choices, and only the last is meant.
const SETTLE_MS = 250;

export class ControlPanel {
  #bound = [];
  #state;

  constructor(setup, state) {
    this.#state = state;
    byId("control-fields").disabled = !setup.can_control;
    byId("no-token").hidden = setup.can_control;
    this.#bindList(byId("scheduler"), setup.schedulers, "scheduler", {}, (state) => state.scheduler);
    [...setup.groups.keys()].forEach((group, place) => {
      const row = fromTemplate("group-controls");
      setText(row.name, group);
      for (const [what, offered] of [["policy", setup.policies], ["profile", setup.profiles]]) {
        this.#bindList(row[what], offered, what, { group }, (state) => state.groups[place][what]);
      }
      row.profile.closest("label").hidden = setup.table_links || setup.groups.get(group).real;
      byId("groups").append(row.root);
    });
    const load = byId("load");
    load.disabled = !setup.load_size;
    setText(byId("load-size"), `${setup.load_size} emulated client${setup.load_size === 1 ? "" : "s"}`);
    const choice = () => (load.checked ? "on" : "off");
    this.#bind(load, "load", {}, choice, () => "", (state) => (load.checked = state.load));
  }

  /** `askedAt` is when the state was asked for: one from before a change would undo it on the screen. */
  show(state, askedAt) {
    const failure = state.last_failure;
    if (failure && failure.time_s !== this.#state.last_failure?.time_s) tell(failure.message, true);
    this.#state = state;
    for (const control of this.#bound) if (askedAt > control.settledAt) control.show(state);
  }

  #bindList(select, offered, what, body, inForce) {
    fillOptions(select, Object.keys(offered));
    for (const option of select.options) option.title = offered[option.value];
    const show = (state) => {
      if (select.value !== inForce(state)) select.value = inForce(state);
    };
    this.#bind(select, what, body, () => select.value, (choice) => offered[choice], show);
  }

  #bind(input, what, body, choiceOf, explain, show) {
    const control = { show, settledAt: -1 };
    let timer;
    const send = async (turn) => {
      const choice = choiceOf();
      const subject = `${what[0].toUpperCase()}${what.slice(1)}${body.group ? ` of ${body.group}` : ""}`;
      tell(`Preparing ${choice}…`);
      try {
        await change(what, { ...body, [what]: choice });
        tell(`${subject} is now ${choice}. ${explain(choice)}`);
      } catch (error) {
        tell(`${subject} is unchanged: ${error.message}`, true);
        if (turn === timer) show(this.#state);
      }
      if (turn === timer) control.settledAt = performance.now();
    };
    input.addEventListener("change", () => {
      control.settledAt = Infinity;
      clearTimeout(timer);
      timer = setTimeout(() => send(timer), SETTLE_MS);
    });
    this.#bound.push(control);
  }
}

function tell(message, failed = false) {
  setText(byId("outcome"), message);
  byId("outcome").classList.toggle("failed", failed);
}

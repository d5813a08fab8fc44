// Building the page. Names come from the user, so text is only ever set as text.

export const byId = (id) => document.getElementById(id);

/** A copy of a template's element, and its parts by their `data-part`. */
export function fromTemplate(id) {
  const root = byId(id).content.firstElementChild.cloneNode(true);
  const parts = [...root.querySelectorAll("[data-part]")].map((part) => [part.dataset.part, part]);
  return { root, ...Object.fromEntries(parts) };
}

/** Unchanged text is left alone, which keeps a selection and spares a screen reader. */
export function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

export function fillOptions(select, names) {
  select.replaceChildren(...names.map((name) => new Option(name, name)));
}

export const whole = (number) => Math.round(number).toLocaleString("en");
export const seconds = (number) => `${number.toFixed(1)} s`;
export const percent = (share) => `${Math.round(100 * share)}%`;
export const brief = (n) => (n && n < 0.001 ? n.toExponential(1) : String(Number(n.toPrecision(3))));
export const score = (qoe) => qoe?.toFixed(2).replace(/^-(?=0\.00)/, "").replace("-", "−") ?? "–";
export const stalls = (count, totalS) => (count ? `${count} · ${seconds(totalS)}` : "none");

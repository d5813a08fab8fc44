// Getting dash.js into a page: the server's copy, or else the CDN's.

import { loadScript } from "./adapters.js";

const LOCAL = "/dash.all.min.js";

/** Its Error says why nothing can be played, and what to do. */
export async function loadDashjs({ playable, dashjs: { cdn_url: src, integrity } }) {
  if (!playable) throw new Error("This scenario has segment sizes but no pictures. To watch, give it media.source.");
  try {
    return await loadScript("dashjs", { src: LOCAL });
  } catch (error) {
    const local = await fetch(LOCAL);
    const refuse = (cause) => {
      const advice = "Install npm, or start abrlab serve with --dashjs PATH. Other players still work.";
      throw new Error(`dash.js is not available: ${cause}. ${advice}`);
    };
    if (local.ok) refuse(error.message);
    const why = await local.text();
    await loadScript("dashjs", { src, integrity }).catch(({ message }) => refuse(`there is no local copy (${why}), and ${message}`));
  }
}

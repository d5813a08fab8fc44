// Talking to the server. A refusal becomes an Error with the server's own words.

async function answer(response) {
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function authorization() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  return token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {};
}

export const read = (name) => fetch(`/api/${name}`, { headers: authorization() }).then(answer);

let changing = Promise.resolve();

/** The server prepares one change at a time, so each waits for the one before. */
export function change(name, body) {
  const headers = { "Content-Type": "application/json", ...authorization() };
  const send = () => fetch(`/api/${name}`, { method: "POST", headers, body: JSON.stringify(body) }).then(answer);
  changing = changing.then(send, send);
  return changing;
}

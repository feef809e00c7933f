// Calls to the controller, and the token that they carry.

export class Refused extends Error {}
export class Unauthorized extends Refused {}

export const token = () => sessionStorage.getItem("token");

// A header cannot carry the invisible characters that come along with a pasted token.
export const setToken = (text) => sessionStorage.setItem("token", text.replace(/[^ -~¡-ÿ]/g, "").trim());

// A fragment never reaches a server or its logs. It is no form, so a `+` stands for itself.
export function takeTokenFromAddress() {
  const given = location.hash.match(/^#token=(.+)/)?.[1];
  if (!given) return;
  try {
    setToken(decodeURIComponent(given));
  } catch {
    setToken(given);
  }
  history.replaceState(null, "", location.pathname);
}

// Throws Refused with the controller's reason. Any other error means that it gave no answer.
export async function call(method, route, body) {
  const response = await fetch(`api/v1${route}`, {
    method,
    body: body && JSON.stringify(body),
    headers: token() ? { Authorization: `Bearer ${token()}` } : {},
    signal: AbortSignal.timeout(method === "GET" ? 5000 : 600_000),
    redirect: "manual",
  });
  if (response.type === "opaqueredirect") {
    // A standby sends the page to the leader. Storage stays behind, but the fragment goes along.
    if (token()) history.replaceState(null, "", `#token=${encodeURIComponent(token())}`);
    location.reload();
    throw new Refused("this is a standby; going to the leader");
  }
  const answer = await response.json();
  if (!response.ok) throw new (response.status === 401 ? Unauthorized : Refused)(answer.error);
  return answer;
}

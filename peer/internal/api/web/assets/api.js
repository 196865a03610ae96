// Asks the peer.

const token = new URLSearchParams(location.search).get("token");

export async function ask(request, seconds = 40) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${request}`, { headers, signal: AbortSignal.timeout(seconds * 1000) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// Question holds the answer to the request that was last wanted. An answer to an earlier one is dropped.
export class Question {
  #request;
  #version;
  #waiting = false;
  #answered;
  answer;
  error;

  constructor(answered) {
    this.#answered = answered;
  }

  // want asks again when the version has changed, and keeps the old answer meanwhile. An empty request asks nothing.
  want(request, version) {
    if (request !== this.#request) this.answer = this.error = undefined;
    else if (this.#waiting || version === this.#version) return;
    [this.#request, this.#version, this.#waiting] = [request, version, Boolean(request)];
    if (!request) return;
    const settle = (answer, error) => {
      if (request !== this.#request) return;
      [this.answer, this.error, this.#waiting] = [answer, error, false];
      this.#answered();
    };
    ask(request).then(settle, (error) => settle(undefined, error.message));
  }
}

// Builds and updates elements. Strings only ever become text nodes or attribute
// values, so no file name can turn into markup.

const present = (value) => value !== undefined && value !== null && value !== false && value !== "";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (present(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(present));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show changes only what differs, so that focus, selection and scrolling outlive an update.
export function show(id, ...children) {
  patchChildren(document.getElementById(id), html("div", {}, children));
}

function patchChildren(old, wanted) {
  const nodes = [...wanted.childNodes];
  nodes.forEach((node, i) => (old.childNodes[i] ? patch(old.childNodes[i], node) : old.append(node)));
  while (old.childNodes.length > nodes.length) old.lastChild.remove();
}

function patch(old, wanted) {
  if (old.isEqualNode(wanted)) return;
  if (old.nodeName !== wanted.nodeName || old.nodeType === Node.TEXT_NODE) return old.replaceWith(wanted);
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) old.setAttribute(name, value);
  patchChildren(old, wanted);
}

export const quiet = (...children) => html("span", { class: "quiet" }, children);

// path lets a long one wrap after its slashes.
export const path = (text) => html("strong", { class: "name" }, text.split(/(?<=\S\/)/).map((part) => [part, html("wbr")]));

export const empty = (text, command) => html("div", { class: "empty" }, html("p", {}, text), command && html("code", {}, command));

export const problem = (text) => html("p", { class: "problem", role: "alert" }, text);

export const badge = (tone, text = tone) => html("span", { class: `badge ${tone}` }, text);

// table takes its columns as [title, class].
export function table(columns, rows) {
  const cells = (tag, row) => html("tr", {}, row.map((cell, i) => html(tag, { class: columns[i][1] }, cell)));
  return html("table", {},
    html("thead", {}, cells("th", columns.map(([title]) => title))),
    html("tbody", {}, rows.map((row) => cells("td", row))));
}

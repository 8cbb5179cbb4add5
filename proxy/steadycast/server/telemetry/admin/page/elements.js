// Builds and updates elements. Strings only ever become text nodes, so users' text cannot become markup.

function filled(node, { style = {}, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  for (const [name, value] of Object.entries(style)) node.style.setProperty(name, value);
  node.append(...children.flat().filter((child) => child != null && child !== false && child !== ""));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that focus, a selection or a click under way survives an update.
export function update(parent, wanted) {
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) update(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const dot = (colour) => html("i", { class: "dot", style: { "--colour": colour } });
export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);
export const name = (text, tag = "bdi") => html(tag, { class: "name", title: text }, text);
export const numberCell = (...children) => html("td", { class: "n" }, ...children);
export const beside = (...children) => html("div", { class: "beside" }, ...children);
export const fact = (label, value, title, tone) =>
  html("div", { title }, html("dt", {}, label), html("dd", { class: tone }, value));

// `parts` are [share, colour] pairs.
export const bar = (parts, title) =>
  html("span", { class: "bar", title },
    parts.map(([share, colour]) => html("i", { style: { width: `${(100 * share).toFixed(1)}%`, "--colour": colour } })));

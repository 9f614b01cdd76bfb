// The only way that text reaches the page: as text nodes, with unseen characters spelled out.

import { UNSEEN } from "./json.js";

function spell(character) {
  const code = character.codePointAt(0);
  const [prefix, width] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return `\\${prefix}${code.toString(16).padStart(width, "0")}`;
}

export const visible = (text) => String(text).replaceAll("\r\n", "\n").replace(UNSEEN, spell);

const given = (value) => value !== null && value !== undefined && value !== false;

export function fill(node, ...children) {
  const kept = children.flat(Infinity).filter(given);
  node.replaceChildren(...kept.map((child) => (child instanceof Node ? child : visible(child))));
  return node;
}

function build(create, selector, rest) {
  const [tag, ...classes] = selector.split(".");
  const node = create(tag);
  if (classes.length) node.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (!given(value)) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name.startsWith("--")) node.style.setProperty(name, value);
    else node.setAttribute(name, value === true ? "" : visible(value));
  }
  return fill(node, rest);
}

/** `h("a.button", { href }, "Text")`. An attribute `onclick` adds a listener, and `--name` sets a CSS variable. */
export const h = (selector, ...rest) => build((tag) => document.createElement(tag), selector, rest);

export const svg = (selector, ...rest) =>
  build((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag), selector, rest);

const drawn = new WeakMap();

/** Refill a node only when its version has changed, so that focus and selections outlast a refresh. */
export function redraw(node, version, draw) {
  if (!drawn.has(node) || drawn.get(node) !== version) {
    drawn.set(node, version);
    const controls = () => [...node.querySelectorAll("a, button, summary")];
    const focused = node.contains(document.activeElement) ? controls().indexOf(document.activeElement) : -1;
    fill(node, draw());
    controls()[focused]?.focus({ preventScroll: true });
  }
  return node;
}

/** Give a parent exactly these children, without touching those that are in place. */
export function arrange(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.childNodes]) if (!wanted.has(child)) child.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  return parent;
}

/** A function that shows items in a parent. `create(item)` gives `{ node, update(item) }`, once for each key. */
export function keyedList(parent, keyOf, create) {
  let views = new Map();
  return (items) => {
    views = new Map(items.map((item) => [keyOf(item), views.get(keyOf(item)) ?? create(item)]));
    for (const item of items) views.get(keyOf(item)).update?.(item);
    arrange(
      parent,
      [...views.values()].map((view) => view.node),
    );
  };
}

// Every entry as it was recorded, whatever its type.

import { h } from "../dom.js";
import { stringify } from "../json.js";
import { block, fold, growingList } from "../parts.js";
import { eventLine } from "./items.js";

function entryRow(entry) {
  const line = [
    h("span.figure", entry.sequence),
    h("time.muted", { datetime: entry.timestamp }, new Date(entry.timestamp).toTimeString().slice(0, 8)),
    h("span.label.muted.origin", entry.step_id),
    h("span.label", eventLine(entry)),
  ];
  return { node: fold("details.entry", line, () => block(stringify(entry, 2))) };
}

export function journalPanel(view) {
  const list = growingList((entry) => entry.sequence, entryRow, 200);
  const order = h("input", { type: "checkbox", onchange: update });
  function update() {
    const entries = view.model.entries.filter((entry) => view.step === null || entry.step_id === view.step);
    list.update(order.checked ? entries.reverse() : entries);
  }
  return { node: h("div", h("label.check.order", order, "Newest first"), list.node), update };
}

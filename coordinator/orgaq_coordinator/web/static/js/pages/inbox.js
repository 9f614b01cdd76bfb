import { get, withQuery } from "../api.js";
import { h, redraw } from "../dom.js";
import { escalationList } from "../escalations/list.js";
import { plural } from "../format.js";
import { poll } from "../live.js";
import { empty, heading, offsetIn, pager } from "../parts.js";

const PAGE = 20;

export function inboxPage({ query, signal }) {
  const [queue, offset] = [query.get("queue"), offsetIn(query)];
  const list = escalationList({ withGoal: true });
  const [summary, footer] = [h("span", { role: "status" }, "Loading…"), h("div")];
  const { trouble, refresh } = poll(signal, async () => {
    const { items, total } = await get(withQuery("escalations", { queue, offset, limit: PAGE }));
    list.update(items);
    const order = total > 1 ? ", oldest first" : "";
    redraw(summary, total, () => `${plural(total, "question")} waiting${queue ? ` in ${queue}` : ""}${order}.`);
    redraw(footer, total, () => [
      !total && empty("check", "Nothing needs you", "When an agent needs approval or gets stuck, it asks here."),
      pager(offset, PAGE, total, (offset) => withQuery("#/inbox", { queue, offset })),
    ]);
  });
  addEventListener("answered", refresh, { signal });

  const input = h("input", { type: "search", placeholder: "All queues", "aria-label": "Queue", value: queue });
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = withQuery("#/inbox", { queue: input.value.trim() });
  };
  const filter = h("form.inline", { onsubmit, role: "search" }, input, h("button", "Filter"));
  return [heading("Inbox", summary, filter), trouble, list.node, footer];
}

// The critics' verdicts, round by round.

import { h } from "../dom.js";
import { badge, block, section, table } from "../parts.js";
import { score } from "./told.js";

function gauge({ score: given = null, approved }) {
  if (given === null) return "–";
  const bar = [h(`i.${approved ? "good" : "warn"}`, { "--share": +given }), h("i.quiet", { "--share": 1 - given })];
  return h("span.gauge", h("span.meter", { "aria-hidden": "true" }, bar), score(given));
}

const criteria = ({ scores = {} }) =>
  Object.entries(scores).map(([name, value]) => h("span.chip", name, " ", h("strong", score(value))));

const COLUMNS = [
  ["Step", (verdict) => h("code", verdict.step_id), "name"],
  ["Round", (verdict) => verdict.round],
  ["Reviewer", ({ reviewer, by_person }) => [reviewer, " ", h("small", by_person ? "person" : "model")], "name"],
  ["Verdict", ({ approved }) => (approved ? badge("approve", "Approved") : badge("review", "Not approved"))],
  ["Score", gauge],
  ["Feedback", (verdict) => [block(verdict.feedback ?? "", "div.prose"), h("div.chips", criteria(verdict))], "main"],
];

export function reviewsPanel(view) {
  const grid = table(COLUMNS, (verdict) => verdict);
  const node = section("Reviews", h("div.reviews", grid.node));
  function update() {
    const verdicts = view.model.verdicts.filter((verdict) => view.step === null || verdict.step_id === view.step);
    node.hidden = verdicts.length === 0;
    grid.update(Object.values(Object.groupBy(verdicts, (verdict) => `step ${verdict.step_id}`)).flat());
  }
  return { node, update };
}

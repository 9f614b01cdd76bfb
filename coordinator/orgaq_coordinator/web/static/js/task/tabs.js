// Shows one of several panels.

import { arrange, h, redraw } from "../dom.js";
import { preview } from "../format.js";

export function tabs(view, makers) {
  const names = Object.keys(makers);
  const panels = names.map((name) => makers[name](view));
  const [body, narrowing] = [h("div", { role: "tabpanel" }), h("span")];
  const chosen = () => Math.max(names.indexOf(view.tab), 0);
  function choose(index) {
    view.tab = names.at(index % names.length);
    update();
    buttons[chosen()].focus();
  }
  const buttons = names.map((name, index) => h("button", { role: "tab", onclick: () => choose(index) }, name));
  function onkeydown({ key }) {
    if (key === "ArrowRight") choose(chosen() + 1);
    if (key === "ArrowLeft") choose(chosen() - 1);
  }
  function update() {
    const current = chosen();
    buttons.forEach((button, index) => {
      button.setAttribute("aria-selected", index === current);
      button.tabIndex = index === current ? 0 : -1;
    });
    body.setAttribute("aria-label", names[current]);
    redraw(
      narrowing,
      view.step,
      () =>
        view.step !== null &&
        h("button.link", { onclick: () => view.select(null) }, `Showing “${preview(view.step, 24)}”. Show all steps`),
    );
    arrange(body, [panels[current].node]);
    panels[current].update();
  }
  return {
    node: h("section.card", h("div.tabs", h("div", { role: "tablist", onkeydown }, buttons), narrowing), body),
    update,
  };
}

import { brand } from "../bar.js";
import { fill, h } from "../dom.js";
import { field } from "../parts.js";
import { signIn } from "../session.js";

export function signInPage(message, enter) {
  const token = h("input", { type: "password", required: true, autocomplete: "off" });
  const problem = h("p.notice.bad", { role: "alert" }, message);
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(token.value.trim()).then(enter, (error) => fill(problem, error.message));
  };
  return h(
    "form.card.sign-in",
    { onsubmit },
    brand(),
    h("h1", "Sign in to the console"),
    h("p.muted", "Open the link that ", h("code", "orgaq up"), " prints, or paste a token."),
    field("Token", token),
    problem,
    h("button.primary", "Sign in"),
  );
}

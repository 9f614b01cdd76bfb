// Folds journal entries into what the panels draw. Nothing here touches the page.
//
// A run has `items` in order: a `message`, a `reply`, a `call`, or an `event` of a type with no rule below.
// Whatever changes gets a higher `version`. `from` and `to` are seconds on the timeline's clock.

import { seconds, tokens } from "../format.js";

/** While a task waits for a person or lies ended, a silence takes at most this long on the clock. */
const IDLE_SECONDS = 1;

export const emptyModel = () => ({
  entries: [],
  runs: new Map(),
  calls: new Map(),
  /** The call, or null, of each open escalation. */
  questions: new Map(),
  history: [],
  ended: false,
  clock: 0,
  latest: null,
});

export function absorb(model, entry) {
  const { event } = entry;
  if (event.type !== "TextDelta") {
    model.entries.push(entry);
    model.clock = clockAt(model, seconds(entry.timestamp));
    model.latest = seconds(entry.timestamp);
  }
  const run = entry.run_id ? runOf(model, entry) : null;
  if (run) run.version += 1;
  TASK_RULES[event.type]?.(model, event);
  if (run) (RUN_RULES[event.type] ?? keep)(model, run, event, entry);
}

export function clockAt(model, time) {
  const gap = Math.max(time - (model.latest ?? time), 0);
  return model.clock + (model.ended || model.questions.size ? Math.min(gap, IDLE_SECONDS) : gap);
}

export const runsOf = (model, step) => [...model.runs.values()].filter((run) => step === null || run.step === step);

export function runState(run) {
  if (run.ending) return run.ending.reason;
  return run.items.some((item) => item.state === "waiting") ? "waiting" : "running";
}

export function runName(run) {
  const name = run.purpose === "step" ? run.step : [run.step, run.purpose].filter(Boolean).join(" · ");
  return run.attempt > 1 ? `${name} · attempt ${run.attempt}` : name;
}

function runOf(model, { run_id: id, agent_id: agent, step_id: step }) {
  if (!model.runs.has(id)) {
    model.runs.set(id, { id, agent, step, items: [], tokens: 0, draft: "", from: model.clock, to: null, version: 0 });
  }
  return model.runs.get(id);
}

function add(model, run, item) {
  run.items.push({ index: run.items.length, from: model.clock, to: model.clock, version: 0, ...item });
  return run.items.at(-1);
}

function change(item, changes) {
  Object.assign(item, changes, { version: item.version + 1 });
}

function callOf(model, run, id, tool, proposed = {}) {
  if (!model.calls.has(id)) {
    model.calls.set(
      id,
      add(model, run, { kind: "call", tool, arguments: proposed, state: "running", to: null, notes: [] }),
    );
  }
  return model.calls.get(id);
}

const keep = (model, run, event, entry) => add(model, run, { kind: "event", entry });
const say = (model, run, role, text) => add(model, run, { kind: "message", role, text });
const note = (call, entry) => call && change(call, { notes: [...call.notes, entry] });

const TASK_RULES = {
  HistoryProvided: (model, event) => (model.history = event.messages),
  TaskEnded: (model) => (model.ended = true),
  TaskRetried: (model) => (model.ended = false),
  EscalationOpened(model, event) {
    const call = model.calls.get(event.call_id);
    model.questions.set(event.escalation_id, call ?? null);
    if (call) change(call, { state: "waiting" });
  },
  EscalationClosed(model, { escalation_id, answer }) {
    const call = model.questions.get(escalation_id);
    model.questions.delete(escalation_id);
    if (call) change(call, { state: "running", answer, edited: answer.arguments ?? call.edited });
  },
};

/** The call's own item shows what these events say. */
const shownByCall = () => {};

const RUN_RULES = {
  Started(model, run, { purpose, attempt, prompt, parent_run_id }) {
    Object.assign(run, { purpose, attempt, parent: parent_run_id });
    say(model, run, "prompt", prompt);
  },
  ModelBriefed(model, run, { system = "", tools = [] }) {
    say(model, run, "system", `${system}\n\nTools: ${tools.join(", ") || "none"}`.trim());
  },
  ModelNotified: (model, run, event) => say(model, run, "orgaq", event.text),
  TextDelta(model, run, { text, offset }) {
    run.draft = [...run.draft].slice(0, offset).join("") + text; // The offset counts code points.
  },
  ModelFailed(model, run, event, entry) {
    run.draft = "";
    keep(model, run, event, entry);
  },
  ReasoningComplete(model, run, event, { iteration }) {
    const from = Math.max(model.clock - event.duration, run.from);
    run.draft = "";
    run.tokens += tokens(event.usage);
    const reply = add(model, run, { ...event, kind: "reply", iteration, from, notes: [] });
    model.calls.set(`${run.id}.${iteration}.answer`, reply);
    event.message.tool_calls?.forEach((call, position) =>
      callOf(model, run, `${run.id}.${iteration}.${position}`, call.name, call.arguments),
    );
  },
  PolicyEvaluated(model, run, { verdicts }) {
    for (const verdict of verdicts) {
      const call = callOf(model, run, verdict.call_id, verdict.action);
      change(call, { verdict, edited: verdict.arguments ?? call.edited });
    }
  },
  CallFinished(model, run, { call_id, tool, outcome, result, duration = 0 }) {
    const call = callOf(model, run, call_id, tool);
    change(call, { state: outcome, result, ...(call.kind === "call" && { duration, to: model.clock }) });
  },
  RecoveryTriggered: (model, run, event, entry) => note(model.calls.get(event.call_id), entry),
  Terminated(model, run, ending) {
    Object.assign(run, { ending, to: model.clock, draft: "" });
    if (ending.partial_text) say(model, run, "unfinished reply", ending.partial_text);
    // A final answer given through a tool ends the run without a result of its own.
    for (const item of run.items) if (item.to === null) change(item, { state: ending.reason, to: model.clock });
  },
  EscalationOpened: shownByCall,
  EscalationClosed: shownByCall,
  ToolsDispatched: shownByCall,
  ObservationsCollected: shownByCall,
};

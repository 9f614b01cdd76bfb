// Cancelling and retrying a task, each after a confirmation.

import { path, post } from "../api.js";
import { confirmed, toast } from "../parts.js";

export async function cancel(id) {
  const text = "Running calls are stopped and open questions are withdrawn. What was already done stays done.";
  if (await confirmed("Cancel this task?", text, "Cancel the task")) await post(path`tasks/${id}/cancel`);
}

export async function retry(id, step) {
  const which = step ? `Step “${step}”, the steps after it and any others` : "The steps";
  if (await confirmed("Retry this task?", `${which} that did not complete will run again.`, "Retry the task")) {
    await post(path`tasks/${id}/retry`, { from_step: step ?? null });
    toast("The task is queued again.");
  }
}

// The rules that send changes elsewhere, with how far behind each is.

import { count, span } from "../format.js";
import { card, table } from "./content.js";

/** @param {RuleStatus} rule */
function stateOf({ problem, catching_up, backlog, given_up, kind }) {
  const state = problem ? `Held up: ${problem}` : catching_up ? "Catching up" : backlog > 0 ? "Sending" : "Up to date";
  return given_up > 0 ? `${state}; ${count(given_up)} ${kind === "events" ? "dropped" : "failed"}` : state;
}

/** Nothing, if there is no rule. @param {RuleStatus[]} rules */
export function deliveriesCard(rules) {
  return (
    rules.length > 0 &&
    card(
      { title: "Replication and events", about: "Changes that wait to be sent elsewhere" },
      table(rules, [
        { title: "Bucket", cell: (rule) => rule.bucket },
        { title: "Rule", look: "optional", cell: (rule) => rule.rule },
        {
          title: "Sends to",
          look: "optional",
          cell: ({ target, destination }) => (destination ? `${target}:${destination}` : `webhook ${target}`),
        },
        { title: "Backlog", look: "number", cell: (rule) => count(rule.backlog) },
        { title: "Lag", look: "number", cell: (rule) => (rule.lag_seconds > 0 ? span(rule.lag_seconds) : "none") },
        { title: "State", cell: stateOf },
      ]),
    )
  );
}

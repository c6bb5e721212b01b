// The chunk servers, by zone: their state and fill, and adding, draining and removing them.

import { bytes, capital, count, plural, sentence } from "../format.js";
import { path, send } from "../store/api.js";
import { live, refresh } from "../store/live.js";
import { actions, badge, bar, card, lines, pageHead, table } from "../ui/content.js";
import { button, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { liveView, SERVER_TONES } from "../ui/health.js";
import { toast } from "../ui/toast.js";

const NEARLY_FULL = 0.85;
const FULL = 0.95;
const STILL_NEEDED = " Some data cannot be read now, and this server may hold the only way to get it back.";

/** @param {string} news */
async function announce(news) {
  toast(news);
  await refresh();
}

async function add() {
  const added = await dialog(
    {
      title: "Add a server",
      about: "Its share of the shards moves to it in the background, while clients keep working.",
      action: "Add server",
      submit: ({ address = "", zone = "" }) =>
        send("POST", "servers", { address: address.trim(), zone: zone.trim() || null }),
    },
    textField(
      "Address",
      { name: "address", required: true, placeholder: "10.0.0.7:9100" },
      "The host and port of a running chunk server, or the full path of a directory on this gateway’s machine.",
    ),
    textField(
      "Zone",
      { name: "zone", placeholder: "Optional" },
      "Servers that fail together, such as a rack, share a zone.",
    ),
  );
  if (added) await announce("The server has joined.");
}

/** @param {Server} server */
async function drain({ id, address }) {
  const started = await dialog({
    title: `Drain server ${id}?`,
    about: `Every shard on ${address} moves to the other servers, and it takes no new ones. You can then remove it.`,
    action: "Drain",
    submit: () => send("POST", path`servers/${id}/drain`),
  });
  if (started) await announce(`Server ${id} is draining.`);
}

/** @param {Server} server */
async function remove({ id, address, state }) {
  const needed = state === "down" && live.status?.health === "lost";
  const about =
    state === "drained"
      ? `${address} holds no shards, and leaves the store for good.`
      : `${address} leaves the store for good. No shard on it will be read again, even if it comes back.`;
  if (
    await confirmed(`Remove server ${id}?`, about + (needed ? STILL_NEEDED : ""), "Remove", () =>
      send("DELETE", path`servers/${id}`),
    )
  ) {
    await announce(`Server ${id} was removed.`);
  }
}

/** @param {Server} server */
function fillBar({ id, state, bytes: held, available }) {
  if (state === "down") return h("small", {}, "Not known");
  const share = held / Math.max(1, held + available);
  const tone = share >= FULL ? "bad" : share >= NEARLY_FULL ? "warn" : "accent";
  const amounts = h(
    "div",
    { class: "spread" },
    h("small", {}, `${bytes(held)} used`),
    h("small", {}, `${bytes(available)} free`),
  );
  return h("div", { class: "fill" }, bar(`Fill of server ${id}`, share, tone), amounts);
}

/** @param {Server} server */
function driveHealth({ state, drive }) {
  if (state === "down") return "–";
  /** @param {number | null} latency */
  const time = (latency) => (latency === null ? "–" : `${(latency / 1000).toFixed(1)} ms`);
  const errors = drive.read_errors + drive.write_errors + drive.damaged_shards;
  return lines(
    h("small", {}, `Read ${time(drive.read_microseconds)}, flush ${time(drive.flush_microseconds)}`),
    errors ? h("small", { class: "toned", "data-tone": "bad" }, plural(errors, "error")) : h("small", {}, "No errors"),
  );
}

/** @param {Server} server */
function identity(server) {
  return lines(
    h("strong", {}, `Server ${server.id}`),
    h("small", { class: "mono" }, server.address),
    server.state !== "down" &&
      h("small", { class: "narrow-only" }, `${bytes(server.bytes)} used, ${bytes(server.available)} free`),
    server.problem && h("small", { class: "toned", "data-tone": "bad" }, sentence(server.problem)),
  );
}

/** @param {Server} server */
function nextStep(server) {
  if (server.state === "draining") return h("a", { class: "button small", href: "#/maintenance" }, "Progress");
  const [label, step] = server.state === "up" ? ["Drain", drain] : ["Remove", remove];
  return button(label, () => step(server), { look: "small", name: `${label} server ${server.id}` });
}

/** @param {string} zone @param {Server[]} servers */
function zoneCard(zone, servers) {
  const held = servers.reduce((sum, server) => sum + server.bytes, 0);
  return card(
    {
      title: zone ? `Zone ${zone}` : "No zone",
      about: `${plural(servers.length, "server")}, ${bytes(held)}`,
      look: "zone",
    },
    table(servers, [
      { title: "Server", cell: identity },
      {
        title: "State",
        look: "tight",
        cell: ({ state, slow }) => (slow ? badge("Slow", "warn") : badge(capital(state), SERVER_TONES[state])),
      },
      {
        title: "Shards",
        look: "number optional",
        cell: ({ state, shards }) => (state === "down" ? "–" : count(shards)),
      },
      { title: "Fill", look: "optional", cell: fillBar },
      { title: "Drive", look: "optional", cell: driveHealth },
      actions(nextStep),
    ]),
  );
}

/** @param {Route} route */
export const serversPage = ({ signal }) => [
  pageHead(
    { title: "Servers", below: "One for each drive. No two shards of a chunk share a server." },
    button("Add server", add, { look: "primary", icon: "plus" }),
  ),
  liveView(signal, ({ servers }) =>
    [...Map.groupBy(servers, ({ zone }) => zone)]
      .sort(([a], [b]) => a.localeCompare(b, undefined, { numeric: true }))
      .map(([zone, members]) => zoneCard(zone, members)),
  ),
];

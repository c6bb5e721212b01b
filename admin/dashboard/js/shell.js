// The frame around the pages, and the routing of addresses to them.

import { moment } from "./format.js";
import { accessPage } from "./pages/access.js";
import { browserPage } from "./pages/browser.js";
import { bucketsPage } from "./pages/buckets.js";
import { keysPage } from "./pages/keys.js";
import { maintenancePage } from "./pages/maintenance.js";
import { objectPage } from "./pages/object.js";
import { overviewPage } from "./pages/overview.js";
import { serversPage } from "./pages/servers.js";
import { settingsPage } from "./pages/settings.js";
import { live, poll, refresh, watch } from "./store/live.js";
import { isAdministrator, signOut } from "./store/session.js";
import { brand, notice } from "./ui/content.js";
import { button, iconButton } from "./ui/controls.js";
import { fill, h, patch } from "./ui/dom.js";
import { verdict } from "./ui/health.js";
import { icon } from "./ui/icons.js";
import { emptyState } from "./ui/states.js";
import { toggleTheme } from "./ui/theme.js";

/** @import { IconName } from "./ui/icons.js" */

/** @typedef {{ path: string, name: string, icon: IconName, page: (route: Route) => Child }} Section */

/** @type {Section} */
const BUCKETS = { path: "buckets", name: "Buckets", icon: "bucket", page: bucketsPage };

/** @type {Section[]} */
const ADMINISTRATORS_SECTIONS = [
  { path: "", name: "Overview", icon: "overview", page: overviewPage },
  BUCKETS,
  { path: "servers", name: "Servers", icon: "server", page: serversPage },
  { path: "maintenance", name: "Maintenance", icon: "pulse", page: maintenancePage },
  { path: "access", name: "Access", icon: "key", page: accessPage },
];

/** The first is the home page. @param {Session} session @returns {Section[]} */
const sectionsOf = (session) =>
  isAdministrator()
    ? ADMINISTRATORS_SECTIONS
    : [BUCKETS, { path: "keys", name: "Access keys", icon: "key", page: () => keysPage(session) }];

/** @type {Map<string, (route: Route) => Child>} */
const BUCKET_PAGES = new Map(Object.entries({ "": browserPage, settings: settingsPage, object: objectPage }));

const missingPage = () =>
  emptyState(
    { icon: "search", title: "There is no such page", text: "The link may be old or mistyped." },
    h("a", { class: "button", href: "#/" }, "Go to the home page"),
  );

/** What the address bar asks for. @param {Section[]} sections */
function locate(sections) {
  const [path = "", ...search] = location.hash.slice(2).split("?");
  const [first, bucket = "", view = ""] = path.split("/");
  const section = first === "" ? sections[0] : sections.find((candidate) => candidate.path === first);
  const page = section === BUCKETS && bucket ? BUCKET_PAGES.get(view) : section?.page;
  return { section, page: page ?? missingPage, bucket, query: new URLSearchParams(search.join("?")) };
}

/**
 * Fills `main` and `nav` for each address.
 * @param {Section[]} sections @param {HTMLElement} main @param {HTMLElement} nav @param {AbortSignal} signal
 */
function route(sections, main, nav, signal) {
  let visit = new AbortController();
  const show = () => {
    visit.abort();
    visit = new AbortController();
    const { section, page, bucket, query } = locate(sections);
    const links = sections.map((each) =>
      h("a", { href: `#/${each.path}`, "aria-current": each === section && "page" }, icon(each.icon), each.name),
    );
    patch(nav, links);
    fill(main, page({ bucket, query, signal: visit.signal }));
    document.title = `${bucket || section?.name || "Not found"} · Tomos`;
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  };
  addEventListener("hashchange", show, { signal });
  signal.addEventListener("abort", () => visit.abort());
  show();
}

/**
 * Keeps the store's health in the frame up to date.
 * @param {Record<"pulse" | "offline" | "version", HTMLElement>} places @param {AbortSignal} signal
 */
function showHealth({ pulse, offline, version }, signal) {
  poll(signal, refresh);
  watch(signal, () => {
    const { word, tone, icon: picture } = verdict();
    patch(pulse, h("a", { href: "#/", "data-tone": tone }, icon(picture), word));
    patch(version, live.status && `Tomos ${live.status.version}`);
    const stale = live.status && `This gateway is not answering. The figures shown are from ${moment(live.at)}.`;
    patch(offline, Boolean(live.failure) && stale && notice(stale, "bad"));
  });
}

/** @param {Session} session @param {AbortSignal} signal @param {() => void} signedOut */
export function shell(session, signal, signedOut) {
  const main = h("main", { class: "stack", tabindex: -1 });
  const nav = h("nav", { class: "nav", "aria-label": "Sections" });
  const pulse = h("div", { class: "pulse", role: "status" });
  const offline = h("div", { class: "offline" });
  const version = h("small");

  if (isAdministrator()) showHealth({ pulse, offline, version }, signal);
  route(sectionsOf(session), main, nav, signal);

  // The next user of this tab may have no right to the page, and should not learn its address.
  const leave = () => {
    history.replaceState(null, "", "#/");
    signedOut();
  };
  const account = h(
    "div",
    { class: "account" },
    h("div", { class: "who" }, h("strong", { title: session.access_key }, session.user), version),
    iconButton("theme", "Switch between light and dark", toggleTheme),
    iconButton("leave", "Sign out", () => signOut().then(leave)),
  );
  return h(
    "div",
    { class: "shell" },
    button("Skip to content", () => main.focus(), { look: "skip" }),
    h("header", { class: "side" }, h("div", { class: "side-inner" }, brand(), nav, pulse, account)),
    h("div", { class: "work" }, offline, main),
  );
}

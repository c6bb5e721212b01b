// The frame around the pages, and the routing of addresses to them.

import { moment } from "./format.js";
import { accessPage } from "./pages/access.js";
import { browserPage } from "./pages/browser.js";
import { bucketsPage } from "./pages/buckets.js";
import { maintenancePage } from "./pages/maintenance.js";
import { objectPage } from "./pages/object.js";
import { overviewPage } from "./pages/overview.js";
import { serversPage } from "./pages/servers.js";
import { settingsPage } from "./pages/settings.js";
import { live, poll, refresh, watch } from "./store/live.js";
import { signOut } from "./store/session.js";
import { brand, notice } from "./ui/content.js";
import { button, iconButton } from "./ui/controls.js";
import { fill, h, patch } from "./ui/dom.js";
import { verdict } from "./ui/health.js";
import { icon } from "./ui/icons.js";
import { blank } from "./ui/states.js";
import { toggleTheme } from "./ui/theme.js";

/** @import { IconName } from "./ui/icons.js" */

/** @type {{ path: string, name: string, icon: IconName, page: (route: Route) => Child }[]} */
const SECTIONS = [
  { path: "", name: "Overview", icon: "overview", page: overviewPage },
  { path: "buckets", name: "Buckets", icon: "bucket", page: bucketsPage },
  { path: "servers", name: "Servers", icon: "server", page: serversPage },
  { path: "maintenance", name: "Maintenance", icon: "pulse", page: maintenancePage },
  { path: "access", name: "Access", icon: "key", page: accessPage },
];

/** @type {Map<string, (route: Route) => Child>} */
const BUCKET_PAGES = new Map(Object.entries({ "": browserPage, settings: settingsPage, object: objectPage }));

const missingPage = () =>
  blank(
    { icon: "search", title: "There is no such page", text: "The link may be old or mistyped." },
    h("a", { class: "button", href: "#/" }, "Go to the overview"),
  );

/** What the address bar asks for. */
function locate() {
  const [path = "", ...search] = location.hash.slice(2).split("?");
  const [first, bucket = "", view = ""] = path.split("/");
  const section = SECTIONS.find((candidate) => candidate.path === first);
  const page = section?.path === "buckets" && bucket ? BUCKET_PAGES.get(view) : section?.page;
  return { section, page: page ?? missingPage, bucket, query: new URLSearchParams(search.join("?")) };
}

/**
 * Fills `main` and `nav` for each address.
 * @param {HTMLElement} main @param {HTMLElement} nav @param {AbortSignal} signal
 */
function route(main, nav, signal) {
  let visit = new AbortController();
  const show = () => {
    visit.abort();
    visit = new AbortController();
    const { section, page, bucket, query } = locate();
    const links = SECTIONS.map((each) =>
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

/** @param {Session} session @param {AbortSignal} signal @param {() => void} signedOut */
export function shell(session, signal, signedOut) {
  const main = h("main", { class: "stack", tabindex: -1 });
  const nav = h("nav", { class: "nav", "aria-label": "Sections" });
  const pulse = h("div", { class: "pulse", role: "status" });
  const offline = h("div", { class: "offline" });
  const version = h("small");

  poll(signal, refresh);
  watch(signal, () => {
    const { word, tone, icon: picture } = verdict();
    patch(pulse, h("a", { href: "#/", "data-tone": tone }, icon(picture), word));
    patch(version, live.status && `Tomos ${live.status.version}`);
    const stale = live.status && `This gateway is not answering. The figures shown are from ${moment(live.at)}.`;
    patch(offline, Boolean(live.failure) && stale && notice(stale, "bad"));
  });
  route(main, nav, signal);

  const account = h(
    "div",
    { class: "account" },
    h("div", { class: "who" }, h("strong", { title: session.access_key }, session.user), version),
    iconButton("theme", "Switch between light and dark", toggleTheme),
    iconButton("leave", "Sign out", () => signOut().then(signedOut)),
  );
  return h(
    "div",
    { class: "shell" },
    button("Skip to content", () => main.focus(), { look: "skip" }),
    h("header", { class: "side" }, h("div", { class: "side-inner" }, brand(), nav, pulse, account)),
    h("div", { class: "work" }, offline, main),
  );
}

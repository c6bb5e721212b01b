// The entry point: shows the sign-in page or the dashboard, as the session comes and goes.
//
// Imports go one way: pages/ (one file for each page, and its parts), then ui/ (elements that pages share), then
// store/ (requests to the admin API and to S3, with no part in the page).

import { signInPage } from "./pages/sign-in.js";
import { shell } from "./shell.js";
import { sessionEvents } from "./store/api.js";
import { forgetStatus } from "./store/live.js";
import { forget, resume, session } from "./store/session.js";
import { fill, slot } from "./ui/dom.js";
import { failed } from "./ui/states.js";
import { clearUploads } from "./ui/uploads.js";

let current = new AbortController();

/** @param {string} [why] the reason for being signed out */
function show(why) {
  current.abort();
  current = new AbortController();
  if (!session) {
    // A dialog may be showing a secret.
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
    clearUploads();
    forgetStatus();
  }
  fill(slot("app"), session ? shell(session, current.signal, show) : signInPage(show, why));
}

async function start() {
  try {
    await resume();
    show();
  } catch (error) {
    fill(slot("app"), failed(error, start));
  }
}

sessionEvents.addEventListener("ended", () => {
  if (!session) return;
  forget();
  show("Your session has ended. Sign in again to carry on.");
});

void start();

// An ordinary user signs in, works in their own bucket and manages their own keys, and sees nothing else.

import assert from "node:assert/strict";
import { admin, operate, s3, variable } from "./operator.js";

/** @typedef {{ access_key: string, secret_key: string }} Key */

for (const name of ["ann", "bob"]) {
  await admin("POST", "users", { name });
  await admin("POST", "buckets", { name: `${name}-files`, owner: name });
}
await admin("POST", "buckets", { name: "handbook" });
await admin("PUT", "buckets/handbook/grants/ann", { access: "read" });
s3("/handbook/welcome.txt", { flags: ["--request", "PUT", "--data", "Welcome"] });
/** @type {Key} */
const annsKey = await admin("POST", "keys", { user: "ann" });
await admin("POST", "keys", { user: "bob" });

// The run also fails if a page asks for a route that the user may not use, since the browser logs each refusal.
await operate(async (operator) => {
  const { page, dialog, press, follow, see } = operator;
  const sections = page.getByRole("navigation", { name: "Sections" }).getByRole("link");
  const heading = (/** @type {string} */ name) => page.getByRole("heading", { name, exact: true, level: 1 }).waitFor();
  const switchTo = async (/** @type {Key} */ key) => {
    await press("Sign out");
    await heading("Sign in");
    await page.getByLabel("Access key").fill(key.access_key);
    await page.getByLabel("Secret key").fill(key.secret_key);
    await press("Sign in");
    await heading("Buckets");
  };

  await follow("Servers");
  await switchTo(annsKey);
  await see("ann-files");
  await see("handbook");
  assert.deepEqual(await sections.allInnerTexts(), ["Buckets", "Access keys"]);
  assert.doesNotMatch(await page.locator("body").innerText(), /bob|root|Healthy/);
  for (const hidden of ["servers", "maintenance", "access"]) {
    await page.goto(`${variable("TOMOS_ADMIN_URL")}/#/${hidden}`);
    await see("There is no such page");
    await follow("Go to the home page");
    await heading("Buckets");
  }

  await follow("handbook");
  await see("welcome.txt");
  await follow("Buckets");
  await follow("ann-files");
  await operator.upload("notes.txt", Buffer.from("Ann's notes"));
  await operator.uploaded();
  await follow("notes.txt");
  await heading("notes.txt");
  assert.equal(String((await operator.download("Download")).bytes), "Ann's notes");
  await press("Share");
  await operator.answer("Create link");
  const link = await dialog.getByLabel("Link", { exact: true }).inputValue();
  assert.equal(await (await fetch(link)).text(), "Ann's notes");
  await operator.answer("Done");
  await page.goto(`${variable("TOMOS_ADMIN_URL")}/#/buckets/ann-files/settings`);
  await see("Versioning");

  await follow("Access keys");
  await see(annsKey.access_key);
  assert.equal(await page.locator("tbody tr").count(), 1);
  await press("Create key");
  await operator.answer("Create key", { "Limit to buckets": "ann-files", "Read only": true });
  const shown = (/** @type {string} */ label) => dialog.getByLabel(label, { exact: true }).inputValue();
  const limited = { access_key: await shown("Access key"), secret_key: await shown("Secret key") };
  await operator.answer("Done");
  const readNotes = () => String(s3("/ann-files/notes.txt", { key: `${limited.access_key}:${limited.secret_key}` }));
  assert.equal(readNotes(), "Ann's notes");

  await switchTo(limited);
  await see("ann-files");
  assert.doesNotMatch(await page.locator("main").innerText(), /handbook/);
  await follow("Access keys");
  await see("Read only, in ann-files");
  assert.equal(await page.getByRole("button", { name: /Create key|Revoke/ }).count(), 0);
  assert.ok(!(await page.locator("body").innerText()).includes(annsKey.access_key));

  await switchTo(annsKey);
  await follow("Access keys");
  await press(`Revoke ${limited.access_key}`);
  await operator.answer("Revoke");
  assert.match(readNotes(), /InvalidAccessKeyId/);
});

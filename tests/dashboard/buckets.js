// A bucket's life in the dashboard, from its first upload to its deletion, checked against what S3 then says.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { operate, s3 } from "./operator.js";

/** @import { Operator } from "./operator.js" */

const MARKUP = `<img src=x onerror="console.error('ran')">&amp;`;

/** @param {string} path */
const text = (path) => s3(path).toString();

/** @param {Operator} operator */
async function uploads(operator) {
  const { page, press, follow, see } = operator;
  await press("New folder");
  await operator.answer("Create folder", { Name: "films" });
  await see("This folder is empty");
  const film = randomBytes(17 << 20);
  await operator.upload("big.mp4", film);
  await operator.uploaded();
  assert.ok(s3("/media/films/big.mp4").equals(film));
  assert.match(s3("/media/films/big.mp4", { flags: ["--head"] }).toString(), /etag: "\w+-2"/i, "it went in parts");

  await follow("Objects");
  await page.getByRole("link", { name: "films/" }).waitFor();
  const dataTransfer = await page.evaluateHandle(() => {
    const dropped = new DataTransfer();
    dropped.items.add(new File(["first"], "notes.txt"));
    return dropped;
  });
  await page.dispatchEvent(".browser", "drop", { dataTransfer });
  await operator.uploaded();
  await operator.upload("notes.txt", Buffer.from("second"));
  await see("Replace notes.txt?");
  await operator.answer("Cancel");
  assert.equal(text("/media/notes.txt"), "first");

  await page.getByRole("searchbox").fill("not");
  await page.getByRole("link", { name: "films/" }).waitFor({ state: "detached" });
  await press("Share notes.txt");
  await operator.answer("Create link");
  assert.equal(await (await fetch(await page.getByRole("textbox", { name: "Link" }).inputValue())).text(), "first");
  await operator.answer("Done");
}

/** @param {Operator} operator */
async function versions(operator) {
  const { press, follow, see } = operator;
  const enabled = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
  s3("/media?versioning=", { flags: ["--fail", "-X", "PUT", "--data", enabled] });
  await follow("Objects");
  await operator.upload("notes.txt", Buffer.from("second"));
  await operator.uploaded();
  assert.equal(text("/media/notes.txt"), "second");
  await follow("notes.txt");
  await see(/^Projection/);
  await press("Restore");
  await operator.answer("Restore");
  assert.equal(text("/media/notes.txt"), "first");
}

/** @param {Operator} operator */
async function hostileNames(operator) {
  const { page, follow, see } = operator;
  const key = `../${encodeURIComponent(MARKUP).replace(/[()']/g, (c) => `%${c.charCodeAt(0).toString(16)}`)}%01`;
  s3(`/media/${key}`, { flags: ["--fail", "-X", "PUT", "--data", MARKUP, "-H", `x-amz-meta-note: ${MARKUP}`] });
  await follow("media");
  await follow("../");
  await page.getByRole("link", { name: MARKUP }).first().click();
  await page.getByRole("definition").filter({ hasText: MARKUP }).waitFor();
  await see(/^Row 0/);
  assert.equal(await page.locator("main img").count(), 0);
  assert.equal((await operator.download("Download")).bytes.toString(), MARKUP);
}

/** @param {Operator} operator */
async function phone({ page }) {
  const [wide, here] = [page.viewportSize() ?? assert.fail(), page.url()];
  await page.setViewportSize({ width: 360, height: 740 });
  const places = ["", "buckets", "buckets/media", "buckets/media/settings", "servers", "maintenance", "access"];
  for (const url of [...places.map((place) => new URL(`#/${place}`, here).href), here]) {
    await page.goto(url);
    await page.waitForFunction(() => !document.querySelector(".loading"));
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, `${url} scrolls sideways`);
  }
  await page.setViewportSize(wide);
}

/** @param {Operator} operator */
async function deletion(operator) {
  const { page, press, follow, see } = operator;
  await follow("media");
  await press("Delete notes.txt");
  await see("you can undo this");
  await operator.answer("Delete");
  assert.match(text("/media/notes.txt"), /NoSuchKey/);

  await page.getByLabel("Show versions").check();
  await see("Old version");

  // While the next listing is on its way, the rows still name versions.
  const listing = /list-type=2/;
  await page.route(listing, () => {});
  await page.getByLabel("Show versions").uncheck();
  await page.getByRole("button", { name: "Delete notes.txt" }).first().click();
  await see("This cannot be undone");
  await operator.answer("Cancel");
  await page.getByLabel("Show versions").check();

  await page.getByLabel("Select all").check();
  await press("Delete selected");
  await operator.answer("Delete");
  await see("This bucket is empty");
  await follow("Settings");
  await press("Delete bucket");
  await operator.answer("Delete");
  await see("No buckets yet");
}

await operate(async (operator) => {
  await operator.follow("Buckets");
  await operator.press("Create the first one");
  await operator.answer("Create bucket", { Name: "media" });
  for (const steps of [uploads, versions, hostileNames, phone, deletion]) await steps(operator);
});

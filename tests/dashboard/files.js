// The file browser: long folders, previews that run nothing, tags, copies and moves, and folders up and down.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdir, mkdtemp, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { operate, s3 } from "./operator.js";

/** @import { Operator } from "./operator.js" */

/** A script that runs leaves this mark on the origin that it ran on. */
const SCRIPT = "localStorage.setItem('ran', 'yes')";
const HTML = `<!doctype html><h1>Hello</h1><script>${SCRIPT}</script><img src="x" onerror="${SCRIPT}">`;
const SVG = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8" onload="${SCRIPT}">
  <script>${SCRIPT}</script><rect width="8" height="8" fill="#f00"/></svg>`;

/** @param {string} key */
const text = (key) => s3(`/files/${key}`).toString();

/** @param {string} key */
const head = (key) => s3(`/files/${key}`, { flags: ["--head"] }).toString();

/** @param {string} prefix */
const keys = (prefix) =>
  [
    ...s3(`/files?prefix=${encodeURIComponent(prefix)}`)
      .toString()
      .matchAll(/<Key>(.*?)</g),
  ].map(([, key]) => key);

/** @param {string} key @param {string | Buffer} body @param {string[]} headers */
async function put(key, body, ...headers) {
  await writeFile("body", body);
  const flags = ["--fail", "-X", "PUT", "--data-binary", "@body", ...headers.flatMap((header) => ["-H", header])];
  s3(`/files/${key}`, { flags });
}

/** @param {Operator} operator @param {string} prefix */
const openFolder = ({ page }, prefix) =>
  page.goto(new URL(`#/buckets/files?prefix=${encodeURIComponent(prefix)}`, page.url()).href);

/** @param {Operator} operator @param {string} key */
async function openObject({ page }, key) {
  await page.goto(new URL(`#/buckets/files/object?key=${encodeURIComponent(key)}`, page.url()).href);
  await page.getByRole("heading", { name: key.split("/").at(-1), exact: true }).waitFor();
  await page.getByRole("heading", { name: "Preview" }).waitFor();
}

/**
 * Presses the dialog's button, and expects it to stay open with a reason.
 * @param {Operator} operator @param {string} action @param {string | RegExp} why
 */
async function refused({ dialog }, action, why) {
  await dialog.getByRole("button", { name: action, exact: true }).click();
  await dialog.getByRole("alert").filter({ hasText: why }).waitFor();
}

/** More than two pages of a real listing. @param {Operator} operator */
async function longFolder(operator) {
  const { page, follow, see } = operator;
  s3("/files/logs/[0001-2100].log", {
    flags: ["--fail", "--parallel", "--no-progress-meter", "-X", "PUT", "--data", ""],
  });
  await put("logs/1500.log", "the largest");
  await put("logs/zoo/last.log", "in a folder that is listed last");
  await openFolder(operator, "logs/");
  await see(/^2,101 items$/);
  const links = page.locator("tbody .named");
  assert.equal(await links.first().innerText(), "zoo/");
  assert.ok((await links.count()) < 60, "only the rows near the window exist");

  const changes = await page.locator("tbody").evaluateHandle((body) => {
    const seen = { count: 0 };
    const observer = new MutationObserver((records) => (seen.count += records.length));
    observer.observe(body, { subtree: true, childList: true, attributes: true });
    return seen;
  });
  await page.getByLabel("Select 0002.log").check();
  await page.getByLabel("Select 0006.log").click({ modifiers: ["Shift"] });
  await see("5 of 2,101 selected");
  assert.deepEqual(await changes.jsonValue(), { count: 0 }, "ticking redraws no row");

  await operator.press("Size");
  assert.equal(await links.nth(1).innerText(), "1500.log");
  await page.evaluate(() => scrollTo(0, 48_000));
  await follow("1005.log");
  await see("This object is empty");
  await page.goBack();
  await page.getByRole("link", { name: "1005.log", exact: true }).waitFor();
  assert.equal(await page.evaluate(() => scrollY), 48_000);
  assert.equal(await page.locator("th[aria-sort=descending]").innerText(), "Size");
  await see("5 of 2,101 selected");
}

/**
 * The listing is made up, because storing this many objects would take most of the test's time.
 * @param {Operator} operator
 */
async function hugeFolder(operator) {
  const { page, press, see } = operator;
  const listing = /prefix=huge%2F&/;
  const modified = "<LastModified>2025-01-01T00:00:00Z</LastModified>";
  await page.route(listing, (route) => {
    const start = Number(new URL(route.request().url()).searchParams.get("continuation-token"));
    const line = (/** @type {number} */ n) =>
      `<Contents><Key>huge/${100_000 + n}</Key><Size>${n}</Size>${modified}</Contents>`;
    const lines = Array.from({ length: 1000 }, (_, index) => line(start + index)).join("");
    const more = `<IsTruncated>${start < 99_000}</IsTruncated>`;
    const next = `${more}<NextContinuationToken>${start + 1000}</NextContinuationToken>`;
    return route.fulfill({ body: `<ListBucketResult>${next}${lines}</ListBucketResult>` });
  });
  await openFolder(operator, "huge/");
  await see("The first 10,000 items. More load as you scroll.");
  await page.keyboard.press("End");
  await see("The first 20,000 items. More load as you scroll.");
  await page.getByLabel("Select all").check();
  await see("20,000 of the first 20,000 selected. The folder has more.");
  await press("Select the whole folder");
  await see("100,000 of 100,000 selected");
  await page.evaluate(() => scrollTo(0, document.documentElement.scrollHeight));
  assert.ok(await page.getByLabel("Select 199999").isChecked());
  assert.ok((await page.locator("tbody tr").count()) < 60);
  await press("Delete selected");
  await see("Delete 100,000 items?");
  await operator.answer("Cancel");
  await openFolder(operator, "");
}

/** A second of silence. */
function wave() {
  const header = Buffer.from("RIFF....WAVEfmt ....................data....");
  const words = { 4: 8036, 16: 16, 20: 0x0001_0001, 24: 8000, 28: 8000, 32: 0x0008_0001, 40: 8000 };
  for (const [at, value] of Object.entries(words)) header.writeUInt32LE(value, Number(at));
  return Buffer.concat([header, Buffer.alloc(8000, 128)]);
}

/** Runs in the page: a WebM of a red canvas, 64 by 48, as the browser records it. */
async function recordVideo() {
  const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 48 });
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: "video/webm;codecs=vp8" });
  /** @type {Blob[]} */
  const pieces = [];
  recorder.ondataavailable = ({ data }) => data.size > 0 && pieces.push(data);
  recorder.start(50);
  pen.fillStyle = "#f00";
  while (pieces.length < 5) {
    pen.fillRect(0, 0, canvas.width, canvas.height);
    await new Promise(requestAnimationFrame);
  }
  await new Promise((resolve) => Object.assign(recorder, { onstop: resolve }).stop());
  return [...new Uint8Array(await new Blob(pieces).arrayBuffer())];
}

/** @param {Operator} operator */
async function video(operator) {
  const { page } = operator;
  await put("show/clip.webm", Buffer.from(await page.evaluate(recordVideo)));
  await openObject(operator, "show/clip.webm");
  const player = page.locator(".preview video");
  await player.evaluate((/** @type {HTMLVideoElement} */ it) => Object.assign(it, { muted: true }).play());
  await page.waitForFunction(() => document.querySelector("video")?.ended);
  const played = await player.evaluate((/** @type {HTMLVideoElement} */ it) => {
    const pen = document.createElement("canvas").getContext("2d");
    pen?.drawImage(it, 0, 0);
    const [red = 0, green = 0] = pen?.getImageData(9, 9, 1, 1).data ?? [];
    return { size: [it.videoWidth, it.videoHeight], hasAdvanced: it.currentTime > 0, isRed: red > 200 && green < 50 };
  });
  assert.deepEqual(played, { size: [64, 48], hasAdvanced: true, isRed: true });
}

/** @param {Operator} operator */
async function previews(operator) {
  const { page, see } = operator;
  await put("show/screen.png", await page.screenshot());
  await openObject(operator, "show/screen.png");
  await page.waitForFunction(() => document.querySelector("main")?.querySelector("img")?.naturalWidth === 1280);
  await page.locator(".preview img").waitFor();

  await put("show/silence", wave(), "content-type: audio/wav");
  await openObject(operator, "show/silence");
  await page.waitForFunction(() => document.querySelector("audio")?.duration === 1);
  await page.locator(".preview audio").waitFor();

  // The limit falls inside a character.
  await put("show/long.txt", "€".repeat(100_000));
  await openObject(operator, "show/long.txt");
  await see("The first 256 KiB of 293 KiB.");
  assert.equal(await page.locator(".preview pre").textContent(), "€".repeat(Math.floor((256 * 1024) / 3)));

  await put("show/noise", Buffer.alloc(100));
  await openObject(operator, "show/noise");
  await see("There is no preview for this kind of object");
  await put("show/map.svg", SVG.padEnd(3 << 20));
  await openObject(operator, "show/map.svg");
  await see("shown up to 2 MiB");
}

/**
 * Opens an address as a page of its own, where the browser must save it and show nothing.
 * @param {Operator} operator @param {string} url
 */
async function savedInOwnTab({ page }, url) {
  const [tab] = await Promise.all([
    page.waitForEvent("popup"),
    page.evaluate(() => void Reflect.set(window, "tab", open())),
  ]);
  const [download] = await Promise.all([
    Promise.race([tab.waitForEvent("download"), page.waitForEvent("download")]),
    page.evaluate((address) => Reflect.get(window, "tab").location.assign(address), url),
  ]);
  assert.equal(download.url(), url);
  assert.ok(tab.isClosed() || tab.url() === "about:blank");
  await tab.close();
}

/** @param {Operator} operator */
async function activeContent(operator) {
  const { page, press, see } = operator;
  const blobs = await page.evaluateHandle(() => {
    const made = /** @type {string[]} */ ([]);
    const create = URL.createObjectURL;
    URL.createObjectURL = (blob) => made[made.push(create(blob)) - 1] ?? "";
    return made;
  });
  const isRed = async () => {
    const pixel = (/** @type {HTMLCanvasElement} */ canvas) =>
      canvas.getContext("2d")?.getImageData(9, 9, 1, 1).data.join();
    assert.equal(await page.getByRole("img", { name: "Preview" }).evaluate(pixel), "255,0,0,255");
  };
  const isSource = async () => assert.equal(await page.locator(".preview pre").textContent(), HTML);
  const isUnreadable = () => see("This browser cannot show this object");
  const objects = [
    { name: "page.html", body: HTML, type: "text/html", check: isSource },
    { name: "drawing.svg", body: SVG, type: "image/svg+xml", check: isRed },
    { name: "page.png", body: HTML, type: "text/html", check: isUnreadable },
    { name: "drawing.png", body: SVG, type: "image/png", check: isUnreadable },
    { name: "page.mp4", body: HTML, type: "video/mp4", check: isUnreadable },
  ];
  for (const { name, body, type, check } of objects) {
    await put(`active/${name}`, body, `content-type: ${type}`);
    await openObject(operator, `active/${name}`);
    await check();
    assert.equal(await page.locator(".preview :is([src], svg, script, iframe, object, embed)").count(), 0);
    // Pictures and players load from the same address as this link.
    const address = await page.getByRole("link", { name: "Download", exact: true }).getAttribute("href");
    await savedInOwnTab(operator, new URL(address ?? "", page.url()).href);
  }
  assert.deepEqual(await blobs.jsonValue(), [], "no preview has a blob: URL");

  await openFolder(operator, "active/");
  await page.getByLabel("Select all").check();
  await press("Download selected");
  await Promise.all([page.waitForEvent("download"), operator.answer("Download")]);
  const [archive, ...others] = await blobs.jsonValue();
  assert.deepEqual(others, []);
  await savedInOwnTab(operator, archive ?? assert.fail("the archive has no URL"));
  assert.equal(await page.evaluate(() => localStorage.getItem("ran")), null);
}

/** @param {Operator} operator */
async function tags(operator) {
  const { page, press, see } = operator;
  await put("tagged", "text", "x-amz-tagging: team=blue");
  await openObject(operator, "tagged");
  await press("Add tag");
  await operator.answer("Save tag", { Name: "stage", Value: "draft" });
  await press("Change tag team");
  await operator.answer("Save tag", { Value: "red" });
  assert.match(text("tagged?tagging="), /stage<\/Key><Value>draft.*team<\/Key><Value>red/);
  await press("Remove tag stage");
  await page.getByText("draft").waitFor({ state: "detached" });
  await see("red");
  assert.doesNotMatch(text("tagged?tagging="), /stage/);
}

/** @param {Operator} operator */
async function copies(operator) {
  const { page, dialog, press } = operator;
  const described = ["x-amz-tagging: team=blue", "x-amz-meta-by: me", "x-amz-server-side-encryption: AES256"];
  await put("work/a%2B1", "first", ...described, "x-amz-website-redirect-location: /new");
  for (const key of ["work/b", "work/sub/c", "done/b"]) await put(key, key);

  await openFolder(operator, "work/");
  await press("Rename a+1");
  await refused(operator, "Rename", "is also a source");
  await dialog.getByLabel("New path").fill("work/b");
  await refused(operator, "Rename", "already has work/b");
  assert.equal(text("work/b"), "work/b");

  await page.route(/key=work%2Fa$/, (route) => route.fulfill({ body: "  <Error><Message>No room</Message></Error>" }), {
    times: 1,
  });
  await dialog.getByLabel("New path").fill("work/a");
  await refused(operator, "Rename", "No room");
  assert.equal(text("work/a%2B1"), "first", "an error under status 200 leaves the source");
  const [copy, deletion] = await Promise.all([
    page.waitForRequest((request) => request.method() === "PUT"),
    page.waitForRequest((request) => request.method() === "DELETE"),
    operator.answer("Rename"),
  ]);
  assert.equal(copy.headers()["if-none-match"], "*");
  assert.equal(deletion.headers()["if-match"], /etag: (".*")/.exec(head("work/a"))?.[1]);
  assert.deepEqual(keys("work/"), ["work/a", "work/b", "work/sub/c"]);
  for (const kept of [/tagging-count: 1/, /meta-by: me/, /encryption: AES256/, /location: \/new/])
    assert.match(head("work/a"), kept);

  await page.getByLabel("Select a", { exact: true }).waitFor();
  await page.getByLabel("Select all").check();
  await press("Move selected");
  await dialog.getByLabel("Folder").fill("work/sub");
  await refused(operator, "Move", "cannot go into itself");
  await dialog.getByLabel("Folder").fill("done");
  await refused(operator, "Move", /already has done\/b.*Moved 2 of 3 objects/);
  assert.deepEqual([keys("work/"), text("done/b")], [["work/b"], "done/b"]);
  await operator.answer("Move", { "Replace objects": true });
  assert.deepEqual([keys("work/"), keys("done/"), text("done/b")], [[], ["done/a", "done/b", "done/sub/c"], "work/b"]);

  s3("/other", { flags: ["--fail", "-X", "PUT"] });
  await openObject(operator, "done/a");
  await press("Copy");
  await operator.answer("Copy", { "New path": "spare" });
  await page.getByRole("heading", { name: "spare" }).waitFor();
  await press("Copy");
  await dialog.getByRole("textbox", { name: "Bucket" }).fill("other");
  await operator.answer("Copy");
  assert.deepEqual([text("done/a"), text("spare"), s3("/other/spare").toString()], ["first", "first", "first"]);

  for (const key of ["up/b/b/x", "up/x"]) await put(key, key);
  await openFolder(operator, "up/");
  await press("Rename b/");
  await dialog.getByLabel("New path").fill("up/");
  await refused(operator, "Rename", "up/b/x is in a source folder");
  await press("Cancel");
}

/**
 * The page is told that a 5 MiB object has 5 GiB and a byte, and each part then copies all of it.
 * @param {Operator} operator
 */
async function copyInParts(operator) {
  const { page, press } = operator;
  const content = randomBytes(5 << 20);
  const stored = [
    "cache-control: max-age=60",
    'content-disposition: inline; filename="a b.ts"',
    "content-encoding: gzip",
    "content-language: fr",
    "content-type: video/mp2t",
    "expires: Thu, 01 Jan 2099 00:00:00 GMT",
    "x-amz-meta-by: me",
    "x-amz-server-side-encryption: AES256",
    "x-amz-storage-class: STANDARD_IA",
  ];
  await put("large/source", content, ...stored, "x-amz-tagging: a%20b=c");
  /** @type {(string | undefined)[]} */
  const ranges = [];
  await page.route(/key=large%2F(source|.*partNumber)/, async (route) => {
    const { "x-amz-copy-source-range": range, ...headers } = route.request().headers();
    if (range) ranges.push(range);
    if (route.request().method() !== "HEAD") return route.continue({ headers });
    const response = await route.fetch();
    return route.fulfill({ headers: { ...response.headers(), "content-length": String(5 * 2 ** 30 + 1) } });
  });
  await openFolder(operator, "large/");
  await press("Rename source");
  await operator.answer("Rename", { "New path": "large/target" });
  const starts = Array.from({ length: 11 }, (_, part) => part * 2 ** 29);
  assert.deepEqual(
    ranges,
    starts.map((start) => `bytes=${start}-${Math.min(start + 2 ** 29 - 1, 5 * 2 ** 30)}`),
  );
  assert.deepEqual(keys("large/"), ["large/target"]);
  const copied = head("large/target");
  assert.match(copied, /etag: "\w+-11"/);
  for (const header of stored) assert.ok(copied.split("\r\n").includes(header), `${header} is not in ${copied}`);
  assert.match(text("large/target?tagging="), /<Key>a b<\/Key><Value>c</);
}

/** @param {Operator} operator */
async function folders(operator) {
  const { page, press } = operator;
  const album = join(await mkdtemp("upload-"), "album");
  const photo = randomBytes(300_000);
  await mkdir(join(album, "day 1"), { recursive: true });
  await writeFile(join(album, "day 1", "été.jpg"), photo);
  await writeFile(join(album, "empty"), "");
  await openFolder(operator, "trip/");
  await operator.see("This folder is empty");
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press("Upload folder")]);
  await chooser.setFiles(album);
  await operator.uploaded();
  assert.deepEqual(keys("trip/"), ["trip/album/day 1/été.jpg", "trip/album/empty"]);

  await put("trip/album/../../out", "x");
  await put("trip/album/EMPTY", "y");
  await put("trip/album/day%201", "z");
  await page.getByLabel("Select album/").check();
  await press("Download selected");
  const [download] = await Promise.all([page.waitForEvent("download"), operator.answer("Download")]);
  assert.equal(download.suggestedFilename(), "album.zip");
  // Python checks each member's CRC as it reads.
  const unzip =
    "import json, sys, zipfile; z = zipfile.ZipFile(sys.argv[1]); " +
    "print(json.dumps({n: z.read(n).hex() for n in z.namelist()}))";
  assert.deepEqual(JSON.parse(execFileSync("python3", ["-c", unzip, await download.path()], { encoding: "utf8" })), {
    "album/_../_../out": "78",
    "album/EMPTY": "79",
    "album/day 1/été.jpg": photo.toString("hex"),
    "album/empty (2)": "",
    "album/day 1 (2)": "7a",
  });
}

/** @param {Operator} operator */
async function batchDeletion(operator) {
  const { page, press, see } = operator;
  /** @type {string[]} */
  const changes = [];
  page.on("request", (request) => request.method() === "GET" || changes.push(request.method()));
  await openFolder(operator, "logs/");
  await see(/^2,101 items$/);
  await page.getByLabel("Select all").check();
  await press("Delete selected");
  await operator.answer("Delete");
  assert.deepEqual(keys("logs/"), []);
  assert.deepEqual(changes, Array(6).fill("POST"), "five batches of objects, and one of a folder");

  // XML would read the first name as the second, which is not selected.
  for (const name of ["a%0D", "a%0A", "b%01", "%20c%26%3C%20"]) await put(`odd/${name}`, name);
  await openFolder(operator, "odd/");
  await see(/^4 items$/);
  await page.getByLabel("Select all").check();
  await page.locator("tbody input").nth(1).uncheck();
  await press("Delete selected");
  await operator.answer("Delete");
  assert.deepEqual(keys("odd/"), ["odd/a&#10;"]);
}

/** More than a batch of versions, of which the first and the last are locked. @param {Operator} operator */
async function refusedDeletion(operator) {
  const { page, dialog, press } = operator;
  const write = ["--fail", "--parallel", "--no-progress-meter", "-X", "PUT", "--data", ""];
  s3("/vault", { flags: [...write, "-H", "x-amz-bucket-object-lock-enabled: true"] });
  const hold = ["-H", "x-amz-object-lock-legal-hold: ON", "-H", "x-amz-checksum-crc32: AAAAAA=="];
  s3("/vault/old/{a%01,z}", { flags: [...write, ...hold] });
  for (let round = 0; round < 2; round++) s3("/vault/old/n[001-260]", { flags: write });
  await page.goto(new URL("#/buckets/vault", page.url()).href);
  await Promise.all([page.waitForResponse(/versions=/), page.getByLabel("Show versions").check()]);
  await press("Delete old/");
  await refused(operator, "Delete", "Deleted 520 objects. 2 could not be deleted:");
  assert.match(await dialog.getByRole("alert").innerText(), /\nold\/a\ufffd \(version .+\): .*\nold\/z .*object lock/);
  await operator.answer("Cancel");
  assert.equal(String(s3("/vault?versions=")).match(/<Version>/g)?.length, 2);
}

s3("/files", { flags: ["--fail", "-X", "PUT"] });
await operate(async (operator) => {
  const browsing = [longFolder, hugeFolder, previews, video, activeContent];
  const changing = [tags, copies, copyInParts, folders, batchDeletion, refusedDeletion];
  for (const steps of [...browsing, ...changing]) await steps(operator);
});

// A signed-in browser that fails the test on any console error or request to another host, and the steps tests share.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtemp, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { chromium } from "playwright-core";

/** @import { Page } from "playwright-core" */

const PATIENCE_MS = 90_000;
/** S3 says that a bucket lacks one of these with status 404, which Chromium logs as an error. */
const OPTIONAL_SETTING = /\/api\/v1\/s3\/[\w-]+\?(policy|cors|lifecycle|object-lock|encryption|replication|website)=$/;
const QUIET = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

/** @param {string} name */
export const variable = (name) => process.env[name] ?? assert.fail(`${name} is not set`);

const ROOT_KEY = `${variable("TOMOS_ACCESS_KEY")}:${variable("TOMOS_SECRET_KEY")}`;

/** What S3 answers to curl. @param {string} path @param {{ key?: string, flags?: string[] }} options */
export function s3(path, { key = ROOT_KEY, flags = [] } = {}) {
  const signed = ["--silent", "--path-as-is", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", key];
  return execFileSync("curl", [...signed, ...flags, variable("AWS_ENDPOINT_URL") + path], { maxBuffer: 64 << 20 });
}

/** Asks the admin API as root. @param {string} method @param {string} path @param {object} [value] @returns {Promise<any>} */
export async function admin(method, path, value) {
  const headers = { Authorization: `Basic ${btoa(ROOT_KEY)}`, "Content-Type": "application/json" };
  const url = `${variable("TOMOS_ADMIN_URL")}/api/v1/${path}`;
  const reply = await fetch(url, { method, headers, body: JSON.stringify(value) });
  const body = await reply.text();
  assert.ok(reply.ok, `${method} ${path}: ${body}`);
  return body && JSON.parse(body);
}

export class Operator {
  /** Chromium logs each refused request as an error. Set this before steps that are meant to be refused. */
  expectsRefusals = false;
  /** @param {Page} page */
  constructor(page) {
    this.page = page;
    this.dialog = page.getByRole("dialog");
  }

  /** @param {string | RegExp} name */
  press = (name) => this.page.getByRole("button", { name, exact: true }).click();

  /** @param {string} name */
  follow = (name) => this.page.getByRole("link", { name, exact: true }).first().click();

  /** @param {string | RegExp} text */
  see = (text) => this.page.getByText(text).filter({ visible: true }).first().waitFor();

  /**
   * Fills the open dialog's fields, presses its button and waits for it to go.
   * @param {string} action @param {Record<string, string | true>} fields
   */
  async answer(action, fields = {}) {
    for (const [label, value] of Object.entries(fields)) {
      const field = this.dialog.getByLabel(label);
      await (value === true ? field.check() : field.fill(value));
    }
    const button = this.dialog.getByRole("button", { name: action, exact: true });
    await button.click();
    await button.waitFor({ state: "detached" });
  }

  /** @param {string} name @param {Buffer} buffer */
  async upload(name, buffer) {
    // The test gives this script a scratch directory to work in.
    const file = join(await mkdtemp("upload-"), name);
    await writeFile(file, buffer);
    const [chooser] = await Promise.all([this.page.waitForEvent("filechooser"), this.press("Upload")]);
    await chooser.setFiles(file);
  }

  async uploaded() {
    await this.see(/^Uploaded \d+ files?$/);
    await this.press("Close uploads");
    await this.page.getByRole("region", { name: "Uploads" }).waitFor({ state: "detached" });
  }

  /** @param {string} link */
  async download(link) {
    const [download] = await Promise.all([this.page.waitForEvent("download"), this.follow(link)]);
    return { name: download.suggestedFilename(), bytes: await readFile(await download.path()) };
  }

  /** With the keyboard alone. */
  async signIn() {
    await this.page.goto(variable("TOMOS_ADMIN_URL"));
    await this.page.locator("input:focus").waitFor();
    await this.page.keyboard.type(variable("TOMOS_ACCESS_KEY"));
    await this.page.keyboard.press("Tab");
    await this.page.keyboard.type(`${variable("TOMOS_SECRET_KEY")}\n`);
    await this.page.getByRole("heading", { name: "Overview" }).waitFor();
  }
}

/** @param {(operator: Operator) => Promise<void>} steps */
export async function operate(steps) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: QUIET });
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, reducedMotion: "reduce" });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const faults = [];
  const operator = new Operator(page);
  page.on("console", (line) => {
    const [text, { url }] = [line.text(), line.location()];
    const isAbsentSetting = text.includes("status of 404") && OPTIONAL_SETTING.test(url);
    const isExpected = isAbsentSetting || (operator.expectsRefusals && text.includes("status of 403"));
    if (["error", "warning"].includes(line.type()) && !isExpected) faults.push(`${text} ${url}`);
  });
  page.on("pageerror", (error) => faults.push(String(error.stack)));
  page.on("request", (request) => request.url().startsWith(variable("TOMOS_ADMIN_URL")) || faults.push(request.url()));
  try {
    await operator.signIn();
    await steps(operator);
    assert.deepEqual(faults, []);
  } catch (error) {
    console.error(faults, await page.locator("body").innerText());
    throw error;
  } finally {
    await browser.close();
  }
}

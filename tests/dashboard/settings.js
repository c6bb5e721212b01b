// Every setting of a bucket, changed on the page and checked against what S3 or the admin API then says.
// The store needs six drives and a master key.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { admin, operate, s3, variable } from "./operator.js";

/** @import { Operator } from "./operator.js" */

/** @param {string} path */
const text = (path) => s3(path).toString();

/**
 * Saves JSON in a card's editor, and checks what the editor shows when it is opened again.
 * @param {Operator} operator @param {string} title @param {object} value @param {object} shown
 */
async function roundTrip(operator, title, value, shown = value) {
  await operator.press(`Edit ${title} JSON`);
  await operator.answer("Save", { JSON: JSON.stringify(value) });
  await operator.press(`Edit ${title} JSON`);
  assert.deepEqual(JSON.parse(await operator.dialog.getByLabel("JSON").inputValue()), shown);
  await operator.answer("Cancel");
}

/** @param {Operator} operator */
async function general(operator) {
  const { page, press, see, dialog } = operator;
  await press("Enable versioning");
  await operator.answer("Enable");
  assert.match(text("/media?versioning="), /Enabled/);

  await press("Change protection");
  await dialog.getByLabel("Codec").selectOption("rs");
  const [change] = await Promise.all([
    page.waitForRequest((request) => request.method() === "PUT"),
    operator.answer("Apply"),
  ]);
  assert.deepEqual(change.postDataJSON(), { codec: "rs" }, "the layout still follows the store");
  await see("4+2 rs");
  await press("Change protection");
  await dialog.getByLabel("Codec").selectOption("mojette");
  await operator.answer("Apply", { "Data shards": "3", "Parity shards": "3" });
  await see("3+3 mojette");

  await press("Change quota");
  await operator.answer("Save", { Size: "1.5" });
  await see("0 B of 1.5 GiB");
  await press("Change quota");
  await operator.answer("Save");
  assert.deepEqual(await admin("GET", "buckets/media/quota"), { bytes: 1.5 * 2 ** 30 });
  await press("Change quota");
  await operator.answer("Save", { Size: "" });
  assert.deepEqual(await admin("GET", "buckets/media/quota"), { bytes: null });
}

/** @param {Operator} operator */
async function permissions(operator) {
  const { page, press, follow, dialog } = operator;
  await admin("POST", "users", { name: "ann" });
  await follow("Permissions");
  await press("Add grant");
  await dialog.getByLabel("Access").selectOption("write");
  await operator.answer("Grant", { User: "ann" });
  assert.deepEqual((await admin("GET", "buckets/media/grants")).items, [{ user: "ann", access: "write" }]);
  await press("Revoke the grant to ann");
  await operator.answer("Revoke");
  assert.deepEqual((await admin("GET", "buckets/media/grants")).items, []);

  await press("Add policy");
  const statement = { Effect: "Allow", Principal: "*", Action: "s3:ListBucket", Resource: "arn:aws:s3:::media" };
  const policy = JSON.stringify({ Version: "2012-10-17", Statement: [statement] });
  await operator.answer("Save policy", { Policy: policy });
  assert.match(text("/media?policy="), /s3:ListBucket/);
  // This is how `aws s3api get-bucket-policy` prints it.
  await press("Edit policy");
  await operator.answer("Save policy", {
    Policy: JSON.stringify({ Policy: policy.replace("Bucket", "BucketVersions") }),
  });
  await operator.see("s3:ListBucketVersions");
  await press("Remove policy");
  await operator.answer("Remove");

  s3("/media/hello", { flags: ["--fail", "-X", "PUT", "--data", "hello"] });
  const anonymous = async () => (await fetch(`${variable("AWS_ENDPOINT_URL")}/media/hello`)).status;
  assert.equal(await anonymous(), 403);
  await press("Make public");
  s3("/media?policy=", { flags: ["--fail", "-X", "PUT", "--data", policy] });
  await dialog.getByRole("button", { name: "Make public" }).click();
  await operator.see("has changed since the page was loaded");
  assert.equal(await anonymous(), 403);
  s3("/media?policy=", { flags: ["--fail", "-X", "DELETE"] });
  await operator.answer("Make public");
  assert.equal(await anonymous(), 200);

  s3("/by-acl", { flags: ["--fail", "-X", "PUT", "-H", "x-amz-acl: public-read"] });
  s3("/closed", { flags: ["--fail", "-X", "PUT"] });
  await follow("Buckets");
  const marked = page.getByRole("row").filter({ has: page.getByText("Public", { exact: true }) });
  await marked.first().waitFor();
  assert.deepEqual(await marked.locator(".named").allInnerTexts(), ["by-acl", "media"]);
  await follow("Settings of media");
}

/** @param {Operator} operator */
async function cors(operator) {
  const { press, follow, see } = operator;
  await follow("Permissions");
  await press("Add CORS rule");
  await operator.answer("Add rule", { Origins: "https://app.example.com", PUT: true });
  await see("GET, PUT");
  assert.match(text("/media?cors="), /app\.example\.com/);
  const rule = { ID: "all", AllowedOrigins: ["*"], AllowedMethods: ["GET", "HEAD"], MaxAgeSeconds: 600 };
  await roundTrip(operator, "CORS", { CORSRules: [rule] });
  assert.match(text("/media?cors="), /<MaxAgeSeconds>600</);
  // A bare list, as copied from a web page.
  const pasted = JSON.stringify([{ ...rule, ID: "a\u00a0// b" }], null, "\u00a0").replaceAll("\n", "\r\n");
  await press("Edit CORS JSON");
  await operator.answer("Save", { JSON: `\ufeff\`\`\`json\r\n${pasted}\r\n\`\`\`\r\n` });
  assert.match(text("/media?cors="), /<ID>a\u00a0\/\/ b</);
  await see("a // b");
  await press("Remove CORS rule");
  await operator.answer("Remove");
  assert.match(text("/media?cors="), /NoSuchCORSConfiguration/);
}

/** @param {Operator} operator */
async function lifecycle(operator) {
  const { press, follow, see, dialog } = operator;
  await follow("Lifecycle");
  const Tags = [
    { Key: "a", Value: "1" },
    { Key: "b", Value: "2" },
  ];
  const narrow = { ID: "narrow", Status: "Enabled", Filter: { And: { Prefix: "a\r/", Tags, ObjectSizeLessThan: 9 } } };
  const expiring = (/** @type {string} */ day) => ({
    TransitionDefaultMinimumObjectSize: "varies_by_storage_class",
    Rules: [{ ...narrow, Expiration: { Date: day } }],
  });
  await roundTrip(operator, "Lifecycle", { Rules: [{ ...narrow, Expiration: { Days: 1 } }] });
  await roundTrip(operator, "Lifecycle", expiring("2099-01-31"), expiring("2099-01-31T00:00:00.000Z"));
  await see("tagged b=2");

  for (const [prefix, days] of Object.entries({ "logs & <tmp>/": "30", "cache/": "7" })) {
    await press("Add Lifecycle rule");
    await operator.answer("Add rule", { Prefix: prefix, "an object expires": days });
    await see(`Expire after ${days} days`);
  }
  const stored = text("/media?lifecycle=");
  assert.match(stored, /<ObjectSizeLessThan>9<.*logs &amp; &lt;tmp&gt;\/.*<Days>30<.*cache\/.*<Days>7</s);

  await press("Edit Lifecycle JSON");
  for (const [json, complaint] of Object.entries({
    '{"Rules": [{"Filter": {"prefix": "a"}}]}': "Rules[0].Filter.prefix is not a known key",
    '{"constructor": {}}': "constructor is not a known key",
    '{"Rules": [{"Expiration": {"Days": "7"}}]}': "Rules[0].Expiration.Days must be a whole number",
    '{"Rules": [{"Filter": null}]}': "Rules[0].Filter must be an object",
    '{"Rules": {}}': "Rules must be a list",
    '{"Rules": [{"Status": "enabled"}]}': 'Rules[0].Status must be "Enabled" or "Disabled"',
    "<LifecycleConfiguration/>": "This is not JSON",
    '{"Rules": [{"Filter": {"Prefix": "a"},\n"Filter": {}}]}': 'Line 2: the key "Filter" appears twice',
    '{"Rules": [{"ID": "a\\u001b"}]}': "Rules[0].ID must be free of control characters",
    '{\r\n"Rules": [],\r\n}': "Line 3: remove the comma",
    '{\n// Logs\n"Rules": []}': "Line 2: remove the comment",
    "{“Rules”: []}": "Line 1: use straight double quotes",
  })) {
    await dialog.getByLabel("JSON").fill(json);
    await press("Save");
    await dialog.getByRole("alert").filter({ hasText: complaint }).waitFor();
  }
  await operator.answer("Cancel");
  assert.equal(text("/media?lifecycle="), stored);
}

/** @param {Operator} operator */
async function unfinishedUploads(operator) {
  const { page, press, follow, see } = operator;
  // More than a page of them.
  s3("/media/part-[100-201]?uploads=", { flags: ["--fail", "-X", "POST"] });
  s3("/media/a%2B%20%26b?uploads=", { flags: ["--fail", "-X", "POST"] });
  await follow("Unfinished uploads");
  await press("Abort a+ &b");
  await operator.answer("Abort");
  await page.getByText("a+ &b").waitFor({ state: "detached" });
  await press("Show more");
  await see("part-201");
  await press("Abort old uploads");
  await operator.answer("Abort");
  await see("Aborted 0 uploads");
  await press("Abort old uploads");
  await operator.answer("Abort", { Hours: "0" });
  await see("Aborted 102 uploads");
  assert.doesNotMatch(text("/media?uploads="), /<Upload>/);
}

/** @param {Operator} operator */
async function website(operator) {
  const { press, follow } = operator;
  await follow("Website");
  const RoutingRules = [{ Condition: { HttpErrorCodeReturnedEquals: "404" }, Redirect: { ReplaceKeyWith: "app" } }];
  await roundTrip(operator, "Website", { IndexDocument: { Suffix: "home.html" }, RoutingRules });
  await press("Change website");
  await operator.answer("Save", { "Error document": "404.html" });
  for (const part of [/home\.html/, /404\.html/, /<RoutingRules><RoutingRule>/]) {
    assert.match(text("/media?website="), part);
  }
  await press("Stop website");
  await operator.answer("Stop");
  assert.match(text("/media?website="), /NoSuchWebsiteConfiguration/);
}

/** @param {Operator} operator */
async function events(operator) {
  const { press, follow, see } = operator;
  const receiver = createServer((_, reply) => reply.end()).listen(0, "127.0.0.1");
  await once(receiver.unref(), "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (receiver.address());
  await admin("POST", "webhooks", { name: "thumbnails", url: `http://127.0.0.1:${port}/` });
  await follow("Replication and events");
  await press("Add Events rule");
  await operator.answer("Add rule", { Suffix: ".jpg" });
  await see("….jpg");
  const told = once(receiver, "request");
  s3("/media/kite.jpg", { flags: ["--fail", "-X", "PUT", "--data", "kite"] });
  await told;

  const Filter = { Key: { FilterRules: [{ Name: "prefix", Value: "in/" }] } };
  const rule = { Id: "gone", QueueArn: "arn:tomos:sqs::thumbnails:webhook", Events: ["s3:ObjectRemoved:*"], Filter };
  await roundTrip(operator, "Events", { QueueConfigurations: [rule] });
  await press("Remove Events rule");
  await operator.answer("Remove");
  assert.doesNotMatch(text("/media?notification="), /Queue/);
  receiver.close().closeAllConnections();
}

/** The store is its own remote. @param {Operator} operator */
async function replication(operator) {
  const { page, press, see } = operator;
  const key = { access_key: variable("TOMOS_ACCESS_KEY"), secret_key: variable("TOMOS_SECRET_KEY") };
  await admin("POST", "remotes", { name: "offsite", url: variable("AWS_ENDPOINT_URL"), ...key });
  await press("Add Replication rule");
  await operator.answer("Add rule", { "Bucket there": "closed" });
  await see("offsite:closed");
  await see("Up to date");
  assert.match(text("/media?replication="), /<Bucket>arn:tomos:replication::offsite:closed</);

  // This is how `aws s3api get-bucket-replication` prints it.
  await press("Edit Replication JSON");
  const ReplicationConfiguration = JSON.parse(await operator.dialog.getByLabel("JSON").inputValue());
  ReplicationConfiguration.Rules[0].Status = "Disabled";
  await operator.answer("Save", { JSON: JSON.stringify({ ReplicationConfiguration }) });
  await page.getByRole("group", { name: "Replication" }).getByText("Disabled").waitFor();
  await press("Remove Replication rule");
  await operator.answer("Remove");
  assert.match(text("/media?replication="), /ReplicationConfigurationNotFoundError/);
}

/** @param {Operator} operator */
async function lockAndEncryption(operator) {
  const { press, follow, see, dialog } = operator;
  await follow("Lock and encryption");
  await press("Enable object lock");
  await dialog.getByLabel("Default retention").selectOption("GOVERNANCE");
  await operator.answer("Enable for good", { Period: "30" });
  await see("Governance, for 30 days");
  await admin("POST", "kms-keys", { name: "payroll" });
  await press("Change encryption");
  await dialog.getByLabel("Default encryption").selectOption("aws:kms");
  await operator.answer("Save", { "Named key": "payroll", "Refuse SSE-C": true });
  await see("Refused");

  s3("/media/kept", { flags: ["--fail", "-X", "PUT", "--data", "", "-H", "x-amz-checksum-crc32: AAAAAA=="] });
  const head = s3("/media/kept", { flags: ["--head"] }).toString();
  assert.match(head, /object-lock-mode: GOVERNANCE/);
  assert.match(head, /kms-key-id: .*payroll/);

  await press("Change encryption");
  await dialog.getByLabel("Default encryption").selectOption("");
  await dialog.getByLabel("Refuse SSE-C").uncheck();
  await operator.answer("Save");
  assert.match(text("/media?encryption="), /NotFoundError/);
}

/** @param {Operator} operator */
async function phone({ page }) {
  await page.setViewportSize({ width: 360, height: 740 });
  const sections = page.getByRole("navigation", { name: "Settings" });
  for (const name of await sections.getByRole("link").allInnerTexts()) {
    await sections.getByRole("link", { name }).click();
    await sections.locator("[aria-current]", { hasText: name }).waitFor();
    await page.waitForFunction(() => !document.querySelector(".loading"));
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, `${name} scrolls sideways`);
  }
}

/** An owner who is no administrator sets what S3 allows, and is offered nothing else. @param {Operator} operator */
async function ordinaryUser(operator) {
  const { page, press, follow, see } = operator;
  await admin("POST", "buckets", { name: "anns", owner: "ann" });
  await admin("PUT", "buckets/media/grants/ann", { access: "read" });
  await admin("PUT", "webhooks/thumbnails/allowed/anns");
  const key = await admin("POST", "keys", { user: "ann" });
  await press("Sign out");
  await page.getByLabel("Access key").fill(key.access_key);
  await page.getByLabel("Secret key").fill(key.secret_key);
  await press("Sign in");
  await follow("Buckets");
  await follow("Settings of anns");
  const cards = page.getByRole("main").getByRole("heading", { level: 2 });
  await see("Delete this bucket");
  assert.doesNotMatch((await cards.allInnerTexts()).join(), /Protection|Quota/);
  await follow("Permissions");
  await press("Make public");
  await operator.answer("Make public");
  assert.match(text("/anns?policyStatus="), /true/);
  assert.doesNotMatch((await cards.allInnerTexts()).join(), /Grants/);
  await follow("Replication and events");
  await press("Add Events rule");
  await operator.answer("Add rule", { Webhook: "thumbnails" });
  assert.match(text("/anns?notification="), /thumbnails/);
}

/** Each card that a grantee may not read says so. @param {Operator} operator */
async function denial({ page, follow, see }) {
  await follow("Buckets");
  await follow("Settings of media");
  await follow("Permissions");
  await see("belongs to another user");
  await page.getByRole("group", { name: "Policy" }).getByText("You may not see this").waitFor();
  await page.getByRole("group", { name: "CORS" }).getByText("You may not see this").waitFor();
}

await operate(async (operator) => {
  s3("/media", { flags: ["--fail", "-X", "PUT"] });
  await operator.follow("Buckets");
  await operator.follow("Settings of media");
  const sections = [general, permissions, cors, lifecycle, unfinishedUploads, website, events, replication];
  for (const steps of [...sections, lockAndEncryption, phone, ordinaryUser]) await steps(operator);
  operator.expectsRefusals = true;
  await denial(operator);
});

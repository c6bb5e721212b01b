// An operator's first day: store a file, hand out a key, lose a server and replace it.
// Arguments: the process id and address of the chunk server to kill, and the address of a spare.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { operate, s3 } from "./operator.js";

const [doomedProcess, doomed = "", spare = ""] = process.argv.slice(2);
const photo = randomBytes(700_000);

await operate(async (operator) => {
  const { page, press, follow, see } = operator;
  const health = (/** @type {string} */ name) => page.getByRole("heading", { name, exact: true }).waitFor();
  await health("Healthy");
  await see(/any 2 (more )?servers may fail/i);

  await follow("Buckets");
  await press("Create bucket");
  await operator.answer("Create bucket", { Name: "photos" });
  await see("This bucket is empty");
  await operator.upload("beach é+1.jpg", photo);
  await operator.uploaded();
  assert.deepEqual(await operator.download("Download beach é+1.jpg"), { name: "beach é+1.jpg", bytes: photo });

  await follow("Access");
  await press("Add user");
  await operator.answer("Add user", { Name: "backup" });
  await press("Create a key for backup");
  await operator.answer("Create key");
  const field = (/** @type {string} */ name) => page.getByRole("textbox", { name }).inputValue();
  const [access, secret] = [await field("Access key"), await field("Secret key")];
  await operator.answer("Done");
  const key = `${access}:${secret}`;
  s3("/nightly", { key, flags: ["--fail", "--request", "PUT"] });
  assert.match(s3("/", { key }).toString(), /<Name>nightly<\/Name>/);
  await see(access);
  assert.ok(!(await page.content()).includes(secret), "the secret is shown once");
  await press(`Revoke ${access}`);
  await operator.answer("Revoke");
  assert.match(s3("/", { key }).toString(), /InvalidAccessKeyId/);

  await follow("Overview");
  process.kill(Number(doomedProcess), "SIGKILL");
  await health("Degraded");
  await follow("See the objects at risk");
  await follow("photos/beach é+1.jpg");
  await see("Unreachable");
  assert.deepEqual((await operator.download("Download")).bytes, photo);

  await follow("Servers");
  await press("Add server");
  await operator.answer("Add server", { Address: spare });
  await page
    .getByRole("row")
    .filter({ hasText: doomed })
    .getByRole("button", { name: /^Remove/ })
    .click();
  await operator.answer("Remove");
  await follow("Maintenance");
  await press("Run repair");
  await see("No object is at risk");
  await follow("Overview");
  await health("Healthy");
  await see("6 of 6 servers up");

  await press("Sign out");
  await page.getByRole("button", { name: "Sign in" }).waitFor();
  await page.reload();
  await page.getByRole("button", { name: "Sign in" }).waitFor();
});

// An application's use of the AWS SDK for JavaScript. The environment names the endpoint and the key.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { GetObjectCommand, PutObjectCommand, paginateListObjectsV2, S3 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const endpoint = process.env.AWS_ENDPOINT_URL;
// A retry would hide a failure.
const s3 = new S3({ endpoint, forcePathStyle: true, maxAttempts: 1 });
const Bucket = "from-javascript";
const large = randomBytes(11 * 2 ** 20 + 1);

async function expectContent(Key, content) {
  const { Body } = await s3.getObject({ Bucket, Key });
  assert.ok(Buffer.from(content).equals(await Body.transformToByteArray()), Key);
}

function stream(bytes) {
  const piece = 100_000;
  const starts = Array.from({ length: Math.ceil(bytes.length / piece) }, (_, n) => n * piece);
  return Readable.from(starts.map((start) => bytes.subarray(start, start + piece)));
}

await s3.createBucket({ Bucket });

await s3.putObject({ Bucket, Key: "a b+é (1)!", Body: "text", Metadata: { colour: "blue" } });
await expectContent("a b+é (1)!", "text");
assert.deepEqual((await s3.headObject({ Bucket, Key: "a b+é (1)!" })).Metadata, { colour: "blue" });
await assert.rejects(s3.getObject({ Bucket, Key: "absent" }), { name: "NoSuchKey" });

// A stream goes as aws-chunked inside chunked transfer encoding, with its checksum in a trailer.
for (const ChecksumAlgorithm of ["CRC32", "CRC64NVME"]) {
  await s3.putObject({ Bucket, Key: "stream", Body: stream(large), ContentLength: large.length, ChecksumAlgorithm });
  await expectContent("stream", large);
  const head = await s3.headObject({ Bucket, Key: "stream", ChecksumMode: "ENABLED" });
  assert.ok(head[`Checksum${ChecksumAlgorithm}`] && !head.ContentEncoding);
}

const done = await new Upload({ client: s3, params: { Bucket, Key: "parts", Body: stream(large) } }).done();
assert.match(done.ETag, /-3"$/);
await expectContent("parts", large);

const target = { Bucket, Key: "presigned" };
const put = await fetch(await getSignedUrl(s3, new PutObjectCommand(target)), { method: "PUT", body: "put" });
assert.equal(put.status, 200, await put.text());
assert.equal(await (await fetch(await getSignedUrl(s3, new GetObjectCommand(target)))).text(), "put");

const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "posted" });
const form = new FormData();
for (const [name, value] of Object.entries(fields)) form.append(name, value);
form.append("file", new Blob(["posted"]));
const post = await fetch(url, { method: "POST", body: form });
assert.equal(post.status, 204, await post.text());
await expectContent("posted", "posted");

const keys = [];
for await (const page of paginateListObjectsV2({ client: s3, pageSize: 2 }, { Bucket })) {
  keys.push(...page.Contents.map(({ Key }) => Key));
}
assert.deepEqual(keys, ["a b+é (1)!", "parts", "posted", "presigned", "stream"]);
await s3.deleteObjects({ Bucket, Delete: { Objects: keys.map((Key) => ({ Key })) } });
await s3.deleteBucket({ Bucket });

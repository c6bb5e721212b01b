// The beginning and the end of a multipart upload, whether its parts are sent or copied.

import { resultDocument, s3 } from "./s3.js";
import { element, serialise } from "./xml.js";

export const MAX_PARTS = 10000;

/**
 * Makes the object, or fails and leaves nothing behind.
 * @param {Target} target
 * @param {{ headers: Record<string, string>, condition?: Record<string, string> }} options
 *   the headers that describe the object, and those that must hold when it is completed
 * @param {(uploadId: string) => Promise<string[]>} writeParts gives the parts' ETags, in order
 */
export async function writeInParts({ bucket, key }, { headers, condition }, writeParts) {
  const started = await (await s3("POST", bucket, { key, uploads: "" }, { headers })).text();
  // The reply repeats the key, whose characters may be ones that XML forbids.
  const uploadId = /<UploadId>(.*?)<\/UploadId>/.exec(started)?.[1];
  if (!uploadId) throw new Error("the store did not start the upload");
  try {
    const parts = (await writeParts(uploadId)).map((etag, index) =>
      element("Part", element("PartNumber", String(index + 1)), element("ETag", etag)),
    );
    const body = serialise(element("CompleteMultipartUpload", ...parts));
    const response = await s3("POST", bucket, { key, uploadId }, { body, headers: condition });
    await resultDocument(response, "CompleteMultipartUploadResult");
  } catch (error) {
    // The first failure is the one to report; parts that stay behind are for a lifecycle rule to remove.
    await s3("DELETE", bucket, { key, uploadId }).catch(() => undefined);
    throw error;
  }
}

"""An application's use of MinIO's SDK. A failure raises."""

import datetime
import io
import os
import random
import urllib.request

from minio import Minio
from minio.commonconfig import ENABLED, GOVERNANCE, ComposeSource, CopySource, Filter, Tags
from minio.deleteobjects import DeleteObject
from minio.lifecycleconfig import Expiration, LifecycleConfig, Rule
from minio.retention import Retention
from minio.sseconfig import Rule as SseRule
from minio.sseconfig import SSEConfig
from minio.versioningconfig import VersioningConfig

LARGE = random.Random(1).randbytes(11 * 2**20)
endpoint = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")
s3 = Minio(endpoint, os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"], secure=False)

s3.make_bucket("media", object_lock=True)
s3.set_bucket_versioning("media", VersioningConfig(ENABLED, mfa_delete="Disabled"))
s3.set_bucket_encryption("media", SSEConfig(SseRule.new_sse_s3_rule()))
rule = Rule(ENABLED, rule_filter=Filter(prefix="tmp/"), rule_id="tmp", expiration=Expiration(days=3))
s3.set_bucket_lifecycle("media", LifecycleConfig([rule]))
assert s3.get_bucket_lifecycle("media").rules[0].expiration.days == 3
assert s3.get_bucket_replication("media") is None and not s3.get_bucket_notification("media").queue_config_list
s3.delete_bucket_notification("media")

tags = Tags.new_object_tags()
tags["kind"] = "a b"
s3.put_object("media", "a b+c", io.BytesIO(LARGE), -1, part_size=5 * 2**20, tags=tags, metadata={"by": "me"})
s3.copy_object("media", "copy", CopySource("media", "a b+c"))
s3.compose_object("media", "twice", [ComposeSource("media", "a b+c"), ComposeSource("media", "copy")])
assert s3.get_object_tags("media", "copy") == tags
assert urllib.request.urlopen(s3.presigned_get_object("media", "twice")).read() == LARGE * 2

until = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(days=1)
s3.set_object_retention("media", "copy", Retention(GOVERNANCE, until))
assert s3.get_object_retention("media", "copy").retain_until_date == until
versions = [DeleteObject(it.object_name, it.version_id) for it in s3.list_objects("media", include_version=True)]
assert [error.name for error in s3.remove_objects("media", versions)] == ["copy"]
assert not list(s3.remove_objects("media", versions, bypass_governance_mode=True))
s3.remove_bucket("media")

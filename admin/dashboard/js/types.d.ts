// The admin API's shapes, as /api/v1/openapi.json describes them, and the few types that the pages share.

type Tone = "plain" | "accent" | "second" | "good" | "warn" | "bad";
type Child = Node | string | number | false | null | undefined | Child[];
type JobKind = "repair" | "scrub" | "gc" | "rebalance" | "protect" | "lifecycle";

/** What the router gives a page. The signal ends when the user leaves it. */
interface Route {
  bucket: string;
  query: URLSearchParams;
  signal: AbortSignal;
}

interface Page<T> {
  items: T[];
  next: string | null;
}

interface Session {
  user: string;
  access_key: string;
  administrator: boolean;
  manages_keys: boolean;
  buckets: string[];
  read_only: boolean;
  s3_url: string;
}

interface Status {
  health: "ok" | "degraded" | "lost";
  summary: string;
  advice: string[];
  counting: boolean;
  layout: string;
  codec: string;
  objects: number;
  bytes: { logical: number; stored: number; garbage: number; available: number; usable: number };
  chunks: { total: number; degraded: number; lost: number; misplaced: number };
  parity: { intended: number; achieved: number };
  tolerance: { servers: number; zones: number };
  catalog: string;
  servers: Server[];
  jobs: Job[];
  rules: RuleStatus[];
  version: string;
}

interface RuleStatus {
  kind: "replication" | "events";
  bucket: string;
  rule: string;
  target: string;
  destination: string | null;
  backlog: number;
  lag_seconds: number;
  catching_up: boolean;
  problem: string | null;
  given_up: number;
}

interface Server {
  id: string;
  address: string;
  zone: string;
  state: "up" | "down" | "draining" | "drained";
  bytes: number;
  shards: number;
  capacity: number;
  available: number;
  problem: string | null;
  slow: boolean;
  drive: {
    read_errors: number;
    write_errors: number;
    damaged_shards: number;
    read_microseconds: number | null;
    flush_microseconds: number | null;
  };
}

interface Job {
  kind: JobKind;
  running: boolean;
  done: number;
  total: number;
  unit: string;
  bytes_per_second: number;
  seconds_left: number | null;
  last: { complete: boolean; message: string; at: number } | null;
}

interface StoreEvent {
  at: number;
  severity: "info" | "warning" | "error";
  message: string;
}

interface Sample {
  at: number;
  requests_per_second: number;
  errors_per_second: number;
  bytes_in_per_second: number;
  bytes_out_per_second: number;
  mean_latency_seconds: number | null;
}

interface ObjectAtRisk {
  bucket: string;
  key: string;
  version: string | null;
  lost: boolean;
}

interface Bucket {
  name: string;
  /** Empty if it is another user, and the caller is not an administrator. */
  owner: string;
  created: number;
  versioning: "off" | "enabled" | "suspended";
  objects: number;
  bytes: number;
  quota: number | null;
  /** Set if the caller may not know the usage, which is then given as 0. */
  usage_hidden?: boolean;
}

interface Protection {
  codec: string;
  layout: string;
  inherited: boolean;
}

interface Chunk {
  id: string;
  bytes: number;
  codec: string;
  layout: string;
  stored_in: "chunk" | "pack" | "journal";
  shards: Shard[];
}

interface Shard {
  index: number;
  role: string;
  server: string | null;
  state: "ok" | "misplaced" | "damaged" | "missing" | "unreachable";
}

interface User {
  name: string;
  email: string | null;
  admin: boolean;
}

interface AccessKey {
  access_key: string;
  user: string;
  buckets: string[];
  read_only: boolean;
  monitor: boolean;
  created: number;
}

/** An object, or one version of it. */
interface Target {
  bucket: string;
  key: string;
  version?: string;
}

/** A line of an S3 listing. A marker says that the object was deleted from a versioned bucket. */
interface Entry extends Target {
  kind: "folder" | "object" | "marker";
  size: number;
  modified: number;
  latest: boolean;
}

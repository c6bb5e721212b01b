# Example Prometheus alert rules for Tomos. They expect one scrape job, named tomos, for one store.
# Every gateway reports the whole store, so rules about the store take one figure from all of them.
groups:
  - name: tomos
    rules:
      - alert: TomosDataUnreadable
        expr: max(tomos_health{state="lost"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some objects have too few shards within reach to be read.
          description: Bring back the servers that are down, and remove none. `tomos at-risk` names the objects.

      - alert: TomosNoParityLeft
        expr: min(tomos_parity_achieved) == 0 and max(tomos_parity_intended) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: One more failure would lose data.
          description: Bring back or replace the servers that are down, then run `tomos repair --wait`.

      - alert: TomosDegraded
        expr: max(tomos_health{state="degraded"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The store has had less protection than intended for 30 minutes.
          description: Run `tomos status`, which says what repair is waiting for.

      - alert: TomosGatewayDown
        expr: up{job="tomos"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Gateway {{ $labels.instance }} does not answer, or refuses the scraper's key.

      - alert: TomosServerDown
        expr: min by (server, zone) (tomos_server_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.server }} in zone {{ $labels.zone }} is down.
          description: Run `tomos server list`, which gives its address and the cause.

      - alert: TomosServerNearlyFull
        expr: min by (server, zone) (tomos_server_available_bytes / (tomos_server_capacity_bytes > 0) and tomos_server_up == 1) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.server }} has {{ $value | humanizePercentage }} of its space left.
          description: Run `tomos gc --wait`, or add a server.

      - alert: TomosShardsDamaged
        expr: sum(increase(tomos_damaged_shards_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Damaged shards were found in the last hour.
          description: Repair restores them, but a drive may be failing. Read `tomos events`.

      - alert: TomosDriveSlow
        expr: max by (server) (tomos_server_slow) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.server }} is much slower than the others.
          description: Its drive may be failing. `tomos server list` shows its latency and its errors.

      - alert: TomosJobIncomplete
        expr: max by (kind) (tomos_job_incomplete) == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: The last run of {{ $labels.kind }} left work undone.
          description: Run `tomos status`, which gives the reason.

      - alert: TomosDeliveryBehind
        expr: max by (kind, bucket, target) (tomos_rule_lag_seconds) > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Changes in {{ $labels.bucket }} have waited over an hour for {{ $labels.target }}.
          description: Run `tomos status`, which gives the reason.

      - alert: TomosDeliveryGivenUp
        expr: max by (kind, bucket, target) (delta(tomos_rule_given_up[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Some changes in {{ $labels.bucket }} will not reach {{ $labels.target }}.
          description: Events were dropped, or versions were refused. Run `tomos status`, which gives the reason.

      - alert: TomosRequestsFailing
        expr: >
          sum by (instance) (rate(tomos_s3_requests_total{status="5xx"}[5m]))
          / sum by (instance) (rate(tomos_s3_requests_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Gateway {{ $labels.instance }} fails {{ $value | humanizePercentage }} of its S3 requests.

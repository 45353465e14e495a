# Prometheus alert rules. They expect the scrape job to be called csraid.
groups:
  - name: csraid
    rules:
      - alert: CsraidTargetDown
        expr: up{job="csraid"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "csraid on {{ $labels.instance }} does not answer" }
      - alert: CsraidArrayDown
        expr: csraid_array_health == 2
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.array }} is not running, or has lost data" }
      - alert: CsraidOutOfSpace
        expr: csraid_array_out_of_space == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "A member of {{ $labels.array }} has no space left" }
      - alert: CsraidVolumesLow
        expr: csraid_volumes_free_bytes < csraid_volumes_size_bytes / 10 or csraid_volumes_out_of_space == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The volumes of {{ $labels.array }} have little space left" }
      - alert: CsraidDegraded
        expr: csraid_array_state{state="degraded"} == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.array }} is degraded, and nothing is being rebuilt" }
      - alert: CsraidRebuildStuck
        expr: changes(csraid_array_rebuild_progress_ratio[30m]) == 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The rebuild of {{ $labels.array }} has not moved for half an hour" }
      - alert: CsraidSlowMember
        expr: csraid_member_slow == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.member }} in {{ $labels.array }} is far slower than its peers" }
      - alert: CsraidMemberErrors
        expr: increase(csraid_member_checksum_errors_total[1h])
          + increase(csraid_member_read_errors_total[1h])
          + increase(csraid_member_write_errors_total[1h]) > 0
        for: 0m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.member }} in {{ $labels.array }} has had errors in the last hour" }
      - alert: CsraidScrubOverdue
        expr: time() - csraid_array_last_scrub_timestamp_seconds > 45 * 86400
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.array }} has not been scrubbed for 45 days" }

# docs/how-to/monitor.md says what to do about each alert. Test with: promtool test rules rules.test.yml
groups:
  # One group, so that each alert sees the records of the same evaluation.
  - name: steadycast
    rules:
      - record: job_policy:steadycast_watching_viewers:sum
        expr: sum by (job, policy) (steadycast_viewers{state=~"playing|stalled"})
      - record: job_policy:steadycast_stall_seconds:rate5m
        expr: sum by (job, policy) (rate(steadycast_stall_seconds_total[5m]))
      - record: job_policy:steadycast_media_seconds:rate5m
        expr: sum by (job, policy) (rate(steadycast_media_seconds_total[5m]))
      - record: job_policy:steadycast_stall_time:ratio_rate5m
        expr: |
          job_policy:steadycast_stall_seconds:rate5m
          / (job_policy:steadycast_stall_seconds:rate5m + job_policy:steadycast_media_seconds:rate5m > 0)
      - record: job_policy:steadycast_viewer_qoe:mean5m
        expr: |
          sum by (job, policy) (rate(steadycast_viewer_qoe_sum[5m]))
          / (sum by (job, policy) (rate(steadycast_viewer_qoe_count[5m])) > 0)
      - record: job_policy:steadycast_segment_quality_vmaf:mean5m
        expr: |
          sum by (job, policy) (rate(steadycast_segment_quality_vmaf_sum[5m]))
          / (sum by (job, policy) (rate(steadycast_segment_quality_vmaf_count[5m])) > 0)
      - record: job_policy:steadycast_startup_seconds:p95_5m
        expr: histogram_quantile(0.95, sum by (job, policy, le) (rate(steadycast_startup_seconds_bucket[5m]))) >= 0
      # A set that was passed by choice, or that has nothing to choose from, is no fault.
      - record: job_instance:steadycast_passed_sets:ratio_rate5m
        expr: |
          sum by (job, instance) (
            rate(steadycast_video_sets_total{treatment="pass", cause!~"chosen|one_rung|trick_mode"}[5m])
          )
          / (sum by (job, instance) (rate(steadycast_video_sets_total[5m])) > 0)
      # Players probe for files and the proxy looks for quality tables, so a 4xx is no fault of the origin's.
      - record: job_instance:steadycast_origin_errors:ratio_rate5m
        expr: |
          (
            sum by (job, instance) (rate(steadycast_origin_requests_total{outcome=~"5xx|timeout|unreachable"}[5m]))
            + sum by (job, instance) (rate(steadycast_origin_broken_bodies_total[5m]))
          )
          / (sum by (job, instance) (rate(steadycast_origin_requests_total[5m])) > 0)
      - record: job_instance:steadycast_loop_lag_seconds:p99_5m
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(steadycast_loop_lag_seconds_bucket[5m])))

      - alert: SteadycastDown
        # A job may have any name, such as kubernetes-pods. So an instance is also known by its pod's label, or by
        # having answered as Steadycast.
        expr: |
          up{job=~".*steadycast.*"} == 0
          or up{app_kubernetes_io_name="steadycast"} == 0
          or up == 0 and on (job, instance) last_over_time(steadycast_build_info[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: SteadycastViewersStalling
        # One viewer on a train is not worth waking anybody.
        expr: job_policy:steadycast_stall_time:ratio_rate5m > 0.02 and job_policy:steadycast_watching_viewers:sum >= 5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Viewers under {{ $labels.policy }} are stalled for {{ $value | humanizePercentage }} of the time."
      - alert: SteadycastLinkOverloaded
        # The mean, because a link on the edge goes in and out of overload.
        expr: sum by (job, instance) (avg_over_time(steadycast_overloaded_groups[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, some group's link cannot carry even the lowest rungs."
      - alert: SteadycastPassingThrough
        expr: job_instance:steadycast_passed_sets:ratio_rate5m > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} passes {{ $value | humanizePercentage }} of new viewers' video through unsteered."
      - alert: SteadycastFallingBack
        # A missing rung or an open group of pictures costs little: another rung is sent.
        # A viewer who has fixed the quality ignores hints, and that is no fault.
        expr: sum by (job, instance, cause) (rate(steadycast_fallbacks_total{cause!~"rung_failed|open_gop|hint_ignored"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps serving without steering, because of {{ $labels.cause }}."
      - alert: SteadycastOriginErrors
        expr: job_instance:steadycast_origin_errors:ratio_rate5m > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of origin requests from {{ $labels.instance }} fail."
      - alert: SteadycastLoopLagging
        expr: job_instance:steadycast_loop_lag_seconds:p99_5m > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The event loop of {{ $labels.instance }} runs {{ $value | humanizeDuration }} late."
      - alert: SteadycastNearLimit
        expr: |
          label_replace(steadycast_sessions / steadycast_sessions_limit, "resource", "limits.viewers", "", "") > 0.9
          or label_replace(process_open_fds / process_max_fds, "resource", "open files", "", "") > 0.9
             and on (job, instance) steadycast_build_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of {{ $labels.resource }}."
      - alert: SteadycastReloadFailed
        # It serves on with its old settings, but would not start again with the new ones.
        expr: steadycast_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new settings or certificate."
      - alert: SteadycastBehindHop
        expr: steadycast_behind_hop == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Every viewer of {{ $labels.instance }} comes through one local hop, which hides their links."

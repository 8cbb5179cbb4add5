# In each test, instance a has the fault and b has something like it that must not fire.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: an instance is down for two minutes
    interval: 1m
    input_series:
      - {series: 'up{job="steadycast", instance="a"}', values: 1 0 0 0 0}
      - {series: 'up{job="steadycast", instance="b"}', values: 1 1 1 0 0}
      - {series: 'up{job="node", instance="a"}', values: 0 0 0 0 0}
    alert_rule_test:
      - eval_time: 4m
        alertname: SteadycastDown
        exp_alerts:
          - exp_labels: {severity: critical, job: steadycast, instance: a}
            exp_annotations: {summary: a does not answer scrapes.}

  - name: an instance is down in a job of another name, whether or not it ever answered
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", instance="a", app_kubernetes_io_name="steadycast"}', values: 0x30}
      - {series: 'up{job="kubernetes-pods", instance="b", app_kubernetes_io_name="shop"}', values: 0x30}
      - {series: 'up{job="video", instance="a"}', values: 1 0x29}
      - {series: 'steadycast_build_info{job="video", instance="a", version="1"}', values: 1 stale}
      - {series: 'up{job="video", instance="b"}', values: 1 0x29}
    alert_rule_test:
      - eval_time: 30m
        alertname: SteadycastDown
        exp_alerts:
          - exp_labels: {severity: critical, job: kubernetes-pods, instance: a, app_kubernetes_io_name: steadycast}
            exp_annotations: {summary: a does not answer scrapes.}
          - exp_labels: {severity: critical, job: video, instance: a}
            exp_annotations: {summary: a does not answer scrapes.}

  - name: stalls fire for the policy that has them, and not for a lone viewer
    interval: 1m
    input_series:
      - {series: 'steadycast_stall_seconds_total{job="j", policy="observe", evidence="inferred"}', values: 0+20x20}
      - {series: 'steadycast_stall_seconds_total{job="j", policy="observe", evidence="reported"}', values: 0+40x20}
      - {series: 'steadycast_media_seconds_total{job="j", policy="observe"}', values: 0+540x20}
      - {series: 'steadycast_viewers{job="j", policy="observe", state="playing"}', values: 10x20}
      - {series: 'steadycast_stall_seconds_total{job="j", policy="avr", evidence="reported"}', values: 0+6x20}
      - {series: 'steadycast_media_seconds_total{job="j", policy="avr"}', values: 0+594x20}
      - {series: 'steadycast_viewers{job="j", policy="avr", state="playing"}', values: 10x20}
      - {series: 'steadycast_stall_seconds_total{job="lone", policy="avr", evidence="reported"}', values: 0+30x20}
      - {series: 'steadycast_media_seconds_total{job="lone", policy="avr"}', values: 0+30x20}
      - {series: 'steadycast_viewers{job="lone", policy="avr", state="stalled"}', values: 1x20}
      - {series: 'steadycast_viewers{job="lone", policy="avr", state="idle"}', values: 50x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: SteadycastViewersStalling, exp_alerts: []}
      - eval_time: 15m
        alertname: SteadycastViewersStalling
        exp_alerts:
          - exp_labels: {severity: critical, job: j, policy: observe}
            exp_annotations: {summary: Viewers under observe are stalled for 10% of the time.}

  - name: a link that is mostly overloaded fires, and one that dips does not
    interval: 1m
    input_series:
      - {series: 'steadycast_overloaded_groups{job="j", instance="a", policy="avr"}', values: 1 1 1 0 1 1 1 0 1 1 1 0 1}
      - {series: 'steadycast_overloaded_groups{job="j", instance="b", policy="avr"}', values: 0 0 0 1 0 0 0 1 0 0 0 1 0}
    alert_rule_test:
      - eval_time: 11m
        alertname: SteadycastLinkOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a}
            exp_annotations: {summary: "On a, some group's link cannot carry even the lowest rungs."}

  - name: pass-through fires unless it was chosen
    interval: 1m
    input_series:
      - {series: 'steadycast_video_sets_total{job="j", instance="a", treatment="switch", cause="aligned"}', values: 0+30x20}
      - {series: 'steadycast_video_sets_total{job="j", instance="a", treatment="pass", cause="other_host"}', values: 0+10x20}
      - {series: 'steadycast_video_sets_total{job="j", instance="b", treatment="pass", cause="chosen"}', values: 0+40x20}
      - {series: 'steadycast_video_sets_total{job="j", instance="b", treatment="pass", cause="other_host"}', values: 0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: SteadycastPassingThrough
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a}
            exp_annotations: {summary: a passes 25% of new viewers' video through unsteered.}

  - name: fallbacks fire when they go on, and name their cause
    interval: 1m
    input_series:
      - {series: 'steadycast_fallbacks_total{job="j", instance="a", cause="bad_mpd"}', values: 0+2x20}
      - {series: 'steadycast_fallbacks_total{job="j", instance="b", cause="bad_mpd"}', values: 0x10 9x10}
      - {series: 'steadycast_fallbacks_total{job="j", instance="b", cause="rung_failed"}', values: 0+2x20}
    alert_rule_test:
      - eval_time: 14m
        alertname: SteadycastFallingBack
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a, cause: bad_mpd}
            exp_annotations: {summary: "a keeps serving without steering, because of bad_mpd."}

  - name: timeouts and broken bodies are origin errors, and a 404 is not
    interval: 1m
    input_series:
      - {series: 'steadycast_origin_requests_total{job="j", instance="a", outcome="2xx"}', values: 0+90x20}
      - {series: 'steadycast_origin_requests_total{job="j", instance="a", outcome="timeout"}', values: 0+10x20}
      - {series: 'steadycast_origin_broken_bodies_total{job="j", instance="a"}', values: 0+10x20}
      - {series: 'steadycast_origin_requests_total{job="j", instance="b", outcome="4xx"}', values: 0+90x20}
      - {series: 'steadycast_origin_requests_total{job="j", instance="b", outcome="5xx"}', values: 0+1x20}
      - {series: 'steadycast_origin_broken_bodies_total{job="j", instance="b"}', values: 0x20}
    alert_rule_test:
      - eval_time: 10m
        alertname: SteadycastOriginErrors
        exp_alerts:
          - exp_labels: {severity: critical, job: j, instance: a}
            exp_annotations: {summary: 20% of origin requests from a fail.}

  - name: the loop lags on more than one tick in a hundred
    interval: 1m
    input_series:
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="a", le="0.1"}', values: 0+540x20}
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="a", le="0.25"}', values: 0+600x20}
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="a", le="+Inf"}', values: 0+600x20}
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="b", le="0.1"}', values: 0+598x20}
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="b", le="0.25"}', values: 0+600x20}
      - {series: 'steadycast_loop_lag_seconds_bucket{job="j", instance="b", le="+Inf"}', values: 0+600x20}
    alert_rule_test:
      - eval_time: 10m
        alertname: SteadycastLoopLagging
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a}
            exp_annotations: {summary: The event loop of a runs 235ms late.}

  - name: limits are watched on Steadycast's processes only
    interval: 1m
    input_series:
      - {series: 'steadycast_build_info{job="j", instance="a", version="1"}', values: 1x10}
      - {series: 'steadycast_sessions{job="j", instance="a"}', values: 95x10}
      - {series: 'steadycast_sessions_limit{job="j", instance="a"}', values: 100x10}
      - {series: 'process_open_fds{job="j", instance="a"}', values: 99x10}
      - {series: 'process_max_fds{job="j", instance="a"}', values: 100x10}
      - {series: 'process_open_fds{job="node", instance="b"}', values: 99x10}
      - {series: 'process_max_fds{job="node", instance="b"}', values: 100x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: SteadycastNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a, resource: limits.viewers}
            exp_annotations: {summary: a has used 95% of limits.viewers.}
          - exp_labels: {severity: warning, job: j, instance: a, resource: open files}
            exp_annotations: {summary: a has used 99% of open files.}

  - name: means weigh instances by their viewers, and a policy without viewers has none
    interval: 1m
    input_series:
      - {series: 'steadycast_viewer_qoe_sum{job="j", instance="a", policy="avr"}', values: 0+14400x10}
      - {series: 'steadycast_viewer_qoe_count{job="j", instance="a", policy="avr"}', values: 0+180x10}
      - {series: 'steadycast_viewer_qoe_sum{job="j", instance="b", policy="avr"}', values: 0+2400x10}
      - {series: 'steadycast_viewer_qoe_count{job="j", instance="b", policy="avr"}', values: 0+60x10}
      - {series: 'steadycast_viewer_qoe_sum{job="j", instance="a", policy="observe"}', values: 0x10}
      - {series: 'steadycast_viewer_qoe_count{job="j", instance="a", policy="observe"}', values: 0x10}
      - {series: 'steadycast_segment_quality_vmaf_sum{job="j", policy="avr"}', values: 0+5400x10}
      - {series: 'steadycast_segment_quality_vmaf_count{job="j", policy="avr"}', values: 0+60x10}
      - {series: 'steadycast_startup_seconds_bucket{job="j", policy="avr", le="1.0"}', values: 0+1080x10}
      - {series: 'steadycast_startup_seconds_bucket{job="j", policy="avr", le="2.0"}', values: 0+1200x10}
      - {series: 'steadycast_startup_seconds_bucket{job="j", policy="avr", le="+Inf"}', values: 0+1200x10}
    promql_expr_test:
      - expr: job_policy:steadycast_viewer_qoe:mean5m
        eval_time: 8m
        exp_samples:
          - {labels: 'job_policy:steadycast_viewer_qoe:mean5m{job="j", policy="avr"}', value: 70}
      - expr: job_policy:steadycast_segment_quality_vmaf:mean5m
        eval_time: 8m
        exp_samples:
          - {labels: 'job_policy:steadycast_segment_quality_vmaf:mean5m{job="j", policy="avr"}', value: 90}
      - expr: job_policy:steadycast_startup_seconds:p95_5m
        eval_time: 8m
        exp_samples:
          - {labels: 'job_policy:steadycast_startup_seconds:p95_5m{job="j", policy="avr"}', value: 1.5}

  - name: a refused reload and a hop fire if they last
    interval: 1m
    input_series:
      - {series: 'steadycast_last_reload_failed{job="j", instance="a"}', values: 1x20}
      - {series: 'steadycast_last_reload_failed{job="j", instance="b"}', values: 0x12 1x7}
      - {series: 'steadycast_behind_hop{job="j", instance="a"}', values: 1x20}
      - {series: 'steadycast_behind_hop{job="j", instance="b"}', values: 0x12 1x7}
    alert_rule_test:
      - eval_time: 15m
        alertname: SteadycastReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a}
            exp_annotations: {summary: a refused its new settings or certificate.}
      - eval_time: 15m
        alertname: SteadycastBehindHop
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a}
            exp_annotations: {summary: "Every viewer of a comes through one local hop, which hides their links."}

# Each fault starts in the tenth minute. Its alert is silent before, and fires by the nineteenth.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="dgw",instance="a"}', values: 1x9 0x9 }
    alert_rule_test:
      - { alertname: DgwDown, eval_time: 9m }
      - alertname: DgwDown
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: dgw }
            exp_annotations:
              summary: "a cannot be scraped."
              description: "Look at systemctl status dgw, and at its log."

  - interval: 1m
    input_series:
      - { series: 'dgw_pool_members_up{instance="a",pool="east"}', values: 1x9 0x9 }
      - { series: 'dgw_pool_members{instance="a",pool="east"}', values: 1x9 0x9 }
      - { series: 'dgw_pool_members_up{instance="a",pool="unlinked"}', values: 0x19 }
      - { series: 'dgw_pool_members{instance="a",pool="unlinked"}', values: 0x19 }
    alert_rule_test:
      - { alertname: DgwPoolDown, eval_time: 9m }
      - alertname: DgwPoolDown
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, pool: east }
            exp_annotations:
              summary: "Pool east has no working member."
              description: "Its users cannot register. dgw pools shows the members."

  - interval: 1m
    input_series:
      - { series: 'dgw_peer_up{instance="a",peer="hss1"}', values: 1x9 0x9 }
      - { series: 'dgw_peer_up{instance="a",peer="unlinked"}', values: 0x19 }
    alert_rule_test:
      - { alertname: DgwPeerDown, eval_time: 9m }
      - alertname: DgwPeerDown
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, peer: hss1 }
            exp_annotations:
              summary: "hss1 is down."
              description: "The log says why its link ended."

  - interval: 1m
    input_series:
      - { series: 'dgw_answers_total{instance="a",pool="east",result="2001",experimental="false"}', values: 0+600x19 }
      - { series: 'dgw_answers_total{instance="a",pool="east",result="5001",experimental="true"}', values: 0+600x19 }
      - { series: 'dgw_answers_total{instance="a",pool="east",result="3002",experimental="false"}', values: 0x9 60+60x9 }
    alert_rule_test:
      - { alertname: DgwRequestsFail, eval_time: 9m }
      - alertname: DgwRequestsFail
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, pool: east }
            exp_annotations:
              summary: "Over 2% of the requests for pool east fail."
              description: "dgw trace --result error shows them."

  - interval: 1m
    input_series:
      - { series: 'dgw_request_duration_seconds_bucket{instance="a",peer="hss1",le="0.5"}', values: 0+100x9 950+50x9 }
      - { series: 'dgw_request_duration_seconds_bucket{instance="a",peer="hss1",le="1"}', values: 0+100x19 }
      - { series: 'dgw_request_duration_seconds_bucket{instance="a",peer="hss1",le="+Inf"}', values: 0+100x19 }
    alert_rule_test:
      - { alertname: DgwSlowServer, eval_time: 9m }
      - alertname: DgwSlowServer
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, peer: hss1 }
            exp_annotations:
              summary: "hss1 takes over 500 ms for one request in a hundred."
              description: "Under the gateway's own name are the built-in HSS and timeouts."

  - interval: 1m
    input_series:
      - { series: 'dgw_shed_total{instance="a",reason="open"}', values: 0x9 600+600x9 }
      - { series: 'dgw_shed_total{instance="a",reason="drain"}', values: 0+600x19 }
    alert_rule_test:
      - { alertname: DgwShedding, eval_time: 9m }
      - alertname: DgwShedding
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: open }
            exp_annotations:
              summary: "Requests are shed, for reason open."
              description: "A peer is over its rate, or a server is overloaded."

  - interval: 1m
    input_series:
      - { series: 'dgw_retries_total{instance="a",reason="timeout"}', values: 0x9 300+300x9 }
      - { series: 'dgw_retries_total{instance="a",reason="redirect"}', values: 0+600x19 }
      - { series: 'dgw_requests_total{instance="a",path="xdp"}', values: 0+600x19 }
    alert_rule_test:
      - { alertname: DgwRetrying, eval_time: 9m }
      - alertname: DgwRetrying
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Over 5% of the requests are sent twice."
              description: "A member is failing, and the others hide it."

  - interval: 1m
    input_series:
      - { series: 'dgw_fast_path_interfaces{instance="a"}', values: 1x19 }
      - { series: 'dgw_fast_path_connections{instance="a"}', values: 3x9 0x9 }
      - { series: 'dgw_links{instance="a"}', values: 3x19 }
    alert_rule_test:
      - { alertname: DgwFastPathIdle, eval_time: 9m }
      - alertname: DgwFastPathIdle
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "XDP has none of the connections."
              description: "dgw doctor says why."

  - interval: 1m
    input_series:
      - { series: 'dgw_fast_path_interfaces{instance="a"}', values: 1x9 0x9 }
      - { series: 'dgw_fast_path_interfaces{instance="sockets"}', values: 0x19 }
    alert_rule_test:
      - { alertname: DgwFastPathLost, eval_time: 9m }
      - alertname: DgwFastPathLost
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The gateway has started without XDP."
              description: "Its log says why."

  - interval: 1m
    input_series:
      - { series: 'dgw_store_staleness_seconds{instance="a"}', values: 0x9 60+60x9 }
    alert_rule_test:
      - { alertname: DgwStoreStale, eval_time: 9m }
      - alertname: DgwStoreStale
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Routing is over a minute behind the store."
              description: "It goes on from memory, and misses new subscribers."

  - interval: 1m
    input_series:
      - { series: 'dgw_store_orphans{instance="a"}', values: 0x9 7x9 }
    alert_rule_test:
      - { alertname: DgwStoreOrphans, eval_time: 9m }
      - alertname: DgwStoreOrphans
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Stored locations name a pool that this gateway lacks."
              description: "Give all gateways the same pools."

  - interval: 1m
    input_series:
      - { series: 'dgw_hss_failures_total{instance="a"}', values: 0x9 1+1x9 }
    alert_rule_test:
      - { alertname: DgwHssFailing, eval_time: 9m }
      - alertname: DgwHssFailing
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "The built-in HSS cannot use its store."
              description: "It answers 5012. The log has the database's error."

  - interval: 1m
    input_series:
      - { series: 'dgw_last_reload_refused{instance="a"}', values: 0x9 1x9 }
    alert_rule_test:
      - { alertname: DgwReloadRefused, eval_time: 9m }
      - alertname: DgwReloadRefused
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "A reload was refused, and the next start would fail too."
              description: "dgw check names the fault."

  - interval: 1m
    input_series:
      - { series: 'dgw_process_open_fds{instance="a"}', values: 50x9 900x9 }
      - { series: 'dgw_process_max_fds{instance="a"}', values: 1024x19 }
    alert_rule_test:
      - { alertname: DgwDescriptorsLow, eval_time: 9m }
      - alertname: DgwDescriptorsLow
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Over 70% of the descriptors are in use."
              description: "Near the limit, new connections are closed."

# `promtool test rules alerts.test.yml` tests these.
groups:
  - name: dgw
    rules:
      - alert: DgwDown
        expr: up{job="dgw"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: "Look at systemctl status dgw, and at its log."

      - alert: DgwPoolDown
        expr: dgw_pool_members_up == 0 and max_over_time(dgw_pool_members[1d]) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} has no working member."
          description: "Its users cannot register. dgw pools shows the members."

      - alert: DgwPeerDown
        expr: dgw_peer_up == 0 and max_over_time(dgw_peer_up[1d]) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} is down."
          description: "The log says why its link ended."

      - alert: DgwRequestsFail
        expr: |
          sum by (instance, pool) (rate(dgw_answers_total{result=~"300[2-5]|5012",experimental="false"}[5m]))
            / sum by (instance, pool) (rate(dgw_answers_total[5m])) > 0.02
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Over 2% of the requests for pool {{ $labels.pool }} fail."
          description: "dgw trace --result error shows them."

      - alert: DgwSlowServer
        expr: histogram_quantile(0.99, sum by (instance, peer, le) (rate(dgw_request_duration_seconds_bucket[5m]))) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} takes over 500 ms for one request in a hundred."
          description: "Under the gateway's own name are the built-in HSS and timeouts."

      - alert: DgwShedding
        expr: rate(dgw_shed_total{reason!="drain"}[5m]) > 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Requests are shed, for reason {{ $labels.reason }}."
          description: "A peer is over its rate, or a server is overloaded."

      - alert: DgwRetrying
        expr: |
          sum by (instance) (rate(dgw_retries_total{reason!="redirect"}[5m]))
            / sum by (instance) (rate(dgw_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the requests are sent twice."
          description: "A member is failing, and the others hide it."

      - alert: DgwFastPathIdle
        expr: dgw_fast_path_interfaces > 0 and dgw_fast_path_connections == 0 and dgw_links > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "XDP has none of the connections."
          description: "dgw doctor says why."

      - alert: DgwFastPathLost
        expr: dgw_fast_path_interfaces == 0 and max_over_time(dgw_fast_path_interfaces[1d]) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The gateway has started without XDP."
          description: "Its log says why."

      - alert: DgwStoreStale
        expr: dgw_store_staleness_seconds > 60
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Routing is over a minute behind the store."
          description: "It goes on from memory, and misses new subscribers."

      - alert: DgwStoreOrphans
        expr: dgw_store_orphans > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Stored locations name a pool that this gateway lacks."
          description: "Give all gateways the same pools."

      - alert: DgwHssFailing
        expr: rate(dgw_hss_failures_total[5m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The built-in HSS cannot use its store."
          description: "It answers 5012. The log has the database's error."

      - alert: DgwReloadRefused
        expr: dgw_last_reload_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A reload was refused, and the next start would fail too."
          description: "dgw check names the fault."

      - alert: DgwDescriptorsLow
        expr: dgw_process_open_fds / dgw_process_max_fds > 0.7
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 70% of the descriptors are in use."
          description: "Near the limit, new connections are closed."

# HAProxy at 10.0.0.100. Give haproxy-agent.yaml to `ppdc agent --config`.
chains:
  - name: shop
    match: {dst: 10.0.0.100}
    symmetric: true
    vnfs: [{name: haproxy, type: command, attach: listen, address: 10.0.0.100}]

# A web firewall at 10.0.0.100. Give waf-agent.yaml to `ppdc agent --config`.
chains:
  - name: shop
    match: {dst: 10.0.0.100}
    symmetric: true
    vnfs: [{name: waf, type: command, attach: listen, address: 10.0.0.100}]

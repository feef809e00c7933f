# The controller's configuration under Compose, where the lab's agent runs real VNFs.
state: /var/lib/ppdc/state.db
agent: /run/agent/agent.sock
chains:
  - vnfs:
      - {name: fw, type: firewall, deny: [{src: 10.0.0.3, protocol: icmp}]}
      - {name: count, type: monitor}

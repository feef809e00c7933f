# A firewall that may run on either of two machines, whose switches vxlan-switch.sh has joined.
agents: ["tls://192.0.2.1:7653", "tls://192.0.2.2:7653"]
agent_tls: tls
chains:
  - vnfs: [{name: fw, type: firewall, deny: [{protocol: tcp, dst_port: 23}]}]

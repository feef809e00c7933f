# One stateful firewall for all traffic, and the controller's default clock.
chains:
  - symmetric: true
    vnfs:
      - {name: fw, type: firewall, deny: [{protocol: tcp, dst_port: 23}]}

# tcpdump gets a copy of all traffic. The agent needs tcpdump-agent.yaml.
chains:
  - vnfs: [{name: tcpdump, type: command, attach: tap}]

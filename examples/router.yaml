# All traffic passes an nftables router. The agent needs router-agent.yaml.
chains: [{symmetric: true, vnfs: [{name: rt, type: command, attach: router}]}]

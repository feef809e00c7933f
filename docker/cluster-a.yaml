# The configuration of controller-a in Compose's profile `cluster`.
cluster:
  etcd: ["http://etcd-a:2379", "http://etcd-b:2379", "http://etcd-c:2379"]
  advertise: http://127.0.0.1:8091 # as the host reaches it

node_id: a
bind_addr: "127.0.0.1"
bind_port: 9901
advertise: ""
cluster_secret: the-secret-of-a-stored-test-cluster

# twemproxy spreads keys over several pairs. Each server is the one address of a pair.
twincached:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  distribution: ketama
  # Longer than --peer-timeout, for which a write can wait during a failover.
  timeout: 3000
  # A pair fails over by itself. Ejecting it would send its keys to a pair that lacks them.
  auto_eject_hosts: false
  # Keys follow the name at the end, so an address can change without moving them.
  servers:
    - 192.0.2.10:11211:1 pair1
    - 192.0.2.20:11211:1 pair2

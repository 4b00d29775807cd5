# Keeps the test's containers to themselves: no route out, no published port, and
# no name that is looked up elsewhere.
x-isolated: &isolated
  dns: 127.0.0.1
  dns_search: .

services:
  node1: *isolated
  node2: *isolated
  node3: *isolated
  admin: *isolated
  client: *isolated

networks:
  default:
    internal: true

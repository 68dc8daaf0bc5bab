# Servers to place, with a binary assignment of the clients in each scenario.
_target_: dpme.families.server_location
scenarios: 50
sites: 5
clients: 25

# Facilities to open, with the CVaR of the cost of serving random demands.
_target_: dpme.families.facility_location
scenarios: 500
sites: 12
customers: 30
alpha: 0.9

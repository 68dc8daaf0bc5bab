# Prices and stocks for products whose random demand falls with the price.
_target_: dpme.families.pricing
scenarios: 100
products: 5

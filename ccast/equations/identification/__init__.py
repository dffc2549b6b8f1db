"""From a log and a user's equations to fitted parameters, and whatever else earns a place beside them."""

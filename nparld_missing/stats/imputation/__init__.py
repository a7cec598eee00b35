"""The normal working model that predicts missing values under MAR.

`model` is the interface. `working_model` holds one weighted fit, which `monotone` solves in closed
form and `em` iteratively. `influence` holds the jackknife of the fitted means and its
linearisation. `reference_based` predicts dropouts from another group.
"""
